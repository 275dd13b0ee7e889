if __name__ == "sitecustomize":  # at the start of a process, and not when pytest collects it
    from tests.driver.hooks import install

    install()
