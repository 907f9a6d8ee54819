import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def run(*arguments):
    command = [sys.executable, "-m", "tumodels", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.mark.slow
def test_example_is_called_simulated():
    done = run()
    assert (
        done.returncode == 0 and "Warning" not in done.stderr
    )  # a progress bar may be
    assert done.stdout.startswith("Simulated survey: 737 people")
    assert "VTAT[pt]" in done.stdout and "rho_Tw_C(mode)[T.car]" in done.stdout


@pytest.mark.maed
def test_maed_runs_on_everyone(maed_folder):
    done = run("--maed", maed_folder)
    assert "737 people, 17,127 trips" in done.stdout
    assert "-8603.78" in done.stdout


def test_wrong_path_gives_one_line(tmp_path):
    done = run("--maed", str(tmp_path))
    assert done.returncode == 1
    assert done.stderr.startswith("error: There is no MAEDtimeExpenditure.csv")


def test_import_leaves_the_heavy_libraries_alone():
    code = "import sys, tumodels; print({'matplotlib', 'rdata'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
