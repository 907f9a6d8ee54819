"""Code that was written for a release still finds what it calls."""

import inspect

import pytest
import released

NAMES = {release: released.recorded(release, "names") for release in released.RELEASES}
STARRED = {"VAR_POSITIONAL", "VAR_KEYWORD"}

pytestmark = pytest.mark.filterwarnings(
    "ignore::tumodels.DataWarning", "ignore::tumodels.EstimateWarning"
)


@pytest.fixture(scope="module")
def owners():
    return released.owners()


def breaks(old, new):
    """The parameters for which an old call would now fail or mean something else."""

    def keyed(parameters):
        return {
            kind if kind in STARRED else name: (
                kind,
                default,
                position if "POSITIONAL" in kind else None,
            )
            for position, (name, kind, default) in enumerate(parameters)
        }

    old, new = keyed(old), keyed(new)
    required = [k for k in new.keys() - old.keys() - STARRED if new[k][1] is None]
    for key in old.keys() & new.keys():
        if old[key][1] is None:  # a required parameter may become optional
            new[key] = (new[key][0], None, new[key][2])
    return [key for key in old if new.get(key) != old[key]] + required


@pytest.mark.parametrize(
    ("release", "label"), [(r, k) for r in NAMES for k in NAMES[r]]
)
def test_public_names_stay(owners, release, label):
    owner, problems = owners[label], {}
    for name, entry in NAMES[release][label].items():
        if not hasattr(owner, name):
            problems[name] = "gone"
            continue
        member = getattr(owner, name)
        if released.kind_of(member) != entry["kind"]:
            problems[name] = f"no longer a {entry['kind']}"
            continue
        found = []
        if "parameters" in entry:
            found += breaks(entry["parameters"], released.parameters(member))
        if "bases" in entry:
            found += set(entry["bases"]) - {c.__name__ for c in member.__mro__}
        if inspect.ismodule(owner) and name not in ("__version__", "exceptions"):
            found += ["not in __all__"] * (name not in owner.__all__)
        if found:
            problems[name] = found
    assert problems == {}


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        (lambda a, b=1, d=0, *, e=0, c=2, **more: 0, []),
        (lambda x, b=1, *, c=2, **options: 0, ["a", "x"]),
        (lambda a, d=0, b=1, *, c=2, **options: 0, ["b"]),
        (lambda a, *, b=1, c=2, **options: 0, ["b"]),
        (lambda a, b=1, *, c=3, **options: 0, ["c"]),
        (lambda a, b=1, *, c=2, d, **options: 0, ["d"]),
        (lambda a, b=1, *, c=2: 0, ["VAR_KEYWORD"]),
    ],
)
def test_only_optional_parameters_may_be_added(new, broken):
    old = released.parameters(lambda a, b=1, *, c=2, **options: 0)
    assert breaks(old, released.parameters(new)) == broken
