import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def run(*arguments):
    command = [sys.executable, "-m", "tumodels", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def test_the_values_of_time_come_first_and_are_called_simulated():
    done = run()
    assert done.returncode == 0 and "Warning" not in done.stderr
    lines = done.stdout.splitlines()
    assert lines[0].startswith("Simulated survey: 737 people") and len(lines) < 25
    label, estimate, error, *_ = lines[3].split()
    assert label == "VoL" and abs(float(estimate) - 8.2) < 2 * float(error)


@pytest.mark.maed
def test_the_full_table_on_maed(maed_folder):
    done = run("--maed", maed_folder, "--full")
    assert "737 people, 17,127 trips" in done.stdout
    assert "-8603.78" in done.stdout and "rho_Tw_C(mode)[T.car]" in done.stdout


def test_wrong_path_gives_one_line(tmp_path):
    done = run("--maed", str(tmp_path))
    assert done.returncode == 1
    assert done.stderr.startswith("error: There is no MAEDtimeExpenditure.csv")


def test_import_leaves_the_heavy_libraries_alone():
    code = "import sys, tumodels; print({'matplotlib', 'rdata'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
