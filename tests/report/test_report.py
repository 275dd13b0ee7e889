"""report.html, also as a headless browser sees it."""

import re
import shutil
import subprocess

import pytest

import gpufc
from tests.studies import cli

PROBE = """<script>
const table = [...document.querySelectorAll("table")].find(one => one.tBodies[0].rows.length > 1);
const column = () => [...table.tBodies[0].rows].map(row => row.cells[2].textContent).join();
table.tHead.rows[0].cells[2].click();
const ascending = column();
table.tHead.rows[0].cells[2].click();
onload = () => console.log("PROBE", ascending, column(), document.querySelectorAll("b").length,
  [...document.images].filter(image => !image.naturalWidth).length,
  performance.getEntriesByType("resource").length,
  document.querySelector("main").textContent.includes("<b>x</b>"), "END");
</script>"""


def console(out, folder):
    if not shutil.which("chromium"):
        pytest.skip("needs Chromium")
    html = (out / "report.html").read_text()
    assert not re.search(r"""(src|href)=["'](?!data:|#|group/sweep/)|url\(|@import""", html)
    (folder / "probed.html").write_text(html + PROBE)
    flags = (
        "--headless --no-sandbox --disable-gpu --enable-logging=stderr --dump-dom "
        "--disable-background-networking"
    )
    offline = "--host-resolver-rules=MAP * ~NOTFOUND"
    words = [
        "chromium",
        *flags.split(),
        offline,
        f"--user-data-dir={folder / 'profile'}",
        folder / "probed.html",
    ]
    said = subprocess.run(words, capture_output=True, text=True, timeout=120).stderr
    [only] = [line for line in said.splitlines() if "CONSOLE" in line]
    return re.search("PROBE (.*) END", only)[1].split()


def test_the_demo_in_a_browser(demo, tmp_path):
    assert console(demo, tmp_path) == ["9p,36p,baseline", "baseline,36p,9p", "0", "0", "0", "false"]
    titles = re.findall("<h2>(.*?)</h2>", (demo / "report.html").read_text())
    assert titles[:5] == [
        "Overview",
        "Comparing variants",
        "Sweep of pipelines",
        "Predicting age (SVR)",
        "Testing age (fisherz)",
    ]


def test_labels_stay_text(study):
    rows = "".join(f"{n}\t<b>x</b>{n}\t{['<b>x</b>', '$^$'][n % 2]}\n" for n in range(1, 7))
    (study.folder / "atlas-Six_dseg.tsv").write_text("index\tname\tnetwork\n" + rows)
    study.run(denoise=["36p", "none"])
    assert cli("report", study.out, "--run", "sub-01").returncode == 0
    assert console(study.out, study.folder)[2:] == ["0", "0", "0", "true"]


def test_the_page_tells_what_was_done_and_what_was_left_out(study):
    study.add("sub-02_task-rest", frames=20)
    study.run(denoise=["36pscrub", "neors"], kind="partial")
    html = (study.out / "report.html").read_text()
    for words in (
        "under min_seconds = 240",
        "radius 50 mm) over 0.3 mm were censored",
        "radius 35 mm, of detrended parameters) of at least 0.25 mm",
        "Butterworth filter of order 2 removed frequencies below 0.01 Hz and above 0.08 Hz",
        "<td>Ledoit and Wolf 2004</td>",
    ):
        assert words in html


def test_sections_outlast_a_job_and_say_when_they_are_old(study):
    study.run()
    gpufc.report_runs(study.out)
    study.run()
    assert "Run its command again" not in (html := (study.out / "report.html").read_text())
    assert "before and after denoising" in html
    study.run(denoise="9p")
    assert "Run its command again" in (study.out / "report.html").read_text()
    with pytest.raises(gpufc.InputError, match="No finished run is named 'sub-09'"):
        gpufc.report_runs(study.out, run="sub-09")
