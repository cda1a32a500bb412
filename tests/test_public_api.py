"""Released names and signatures must keep working. Run this file to pin new ones; never edit an old entry."""

import inspect
import json
from pathlib import Path

import pytest

import skdid

PINNED = Path(__file__).with_name("public_api.json")
HOOKS = ("fit_controls", "impute", "terms")  # for subclasses of the base classes alone


def parameters(function):
    return [
        str(p.replace(annotation=p.empty)) + " (keyword)" * (p.kind == p.KEYWORD_ONLY)
        for p in inspect.signature(function).parameters.values()
    ]


def public(module):
    for name in module.__all__:
        item, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(item):
            yield from public(item)
        elif inspect.isfunction(item):
            yield path, parameters(item)
        else:
            # Results are made by skdid, so only an estimator's or a splitter's constructor is public.
            yield path, parameters(item) if hasattr(item, "fit") or hasattr(item, "split") else []
            for owner in (base for base in item.__mro__[::-1] if base.__module__.startswith("skdid")):
                for attribute in [*vars(owner), *getattr(owner, "__dataclass_fields__", ())]:
                    member = getattr(item, attribute, None)
                    if not attribute.startswith(("_", "set_")) and (attribute not in HOOKS or owner is item):
                        yield f"{path}.{attribute}", parameters(member) if inspect.isfunction(member) else []


def test_everything_public_is_pinned():
    assert dict(public(skdid)).keys() == json.loads(PINNED.read_text()).keys()


@pytest.mark.parametrize(("path", "pinned"), json.loads(PINNED.read_text()).items())
def test_pinned_calls_still_work(path, pinned):
    now = dict(public(skdid))[path]
    positional = [parameter for parameter in pinned if not parameter.endswith("(keyword)")]
    assert now[: len(positional)] == positional and set(pinned) <= set(now)
    assert all("=" in parameter or parameter.startswith("**") for parameter in set(now) - set(pinned))


if __name__ == "__main__":
    entries = dict(public(skdid)) | json.loads(PINNED.read_text())
    PINNED.write_text(
        "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(entries.items())) + "\n}\n"
    )
