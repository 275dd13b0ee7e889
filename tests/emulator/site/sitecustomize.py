if __name__ == "sitecustomize":  # at the start of a process, and not when pytest collects it
    from tests.emulator import install

    install()
