"""What programs may rely on. A release only ever adds to interface.txt."""

import inspect
from pathlib import Path

import hdrcore
import hdrcore.simulate
from hdrcore.commands import verbs


def signature(function):
    plain = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name[0] != "_"]
    return str(inspect.Signature(plain)).replace("PosixPath", "Path")


def interface():
    for prefix, module in (("hdrcore.", hdrcore), ("hdrcore.simulate.", hdrcore.simulate), ("command ", verbs)):
        for name in sorted(set(module.__all__) - {"__version__"}):
            thing = getattr(module, name)
            if inspect.isclass(thing) and issubclass(thing, Exception):
                yield f"{prefix}{name} is {', '.join(base.__name__ for base in thing.__bases__)}"
                continue
            yield f"{prefix}{name}{'' if thing is hdrcore.Result else signature(thing)}"
            for member in dir(thing) if inspect.isclass(thing) else ():
                if member[0] != "_" and not hasattr(tuple, member):
                    value = getattr(thing, member)
                    yield f"{prefix}{name}.{member}{signature(value) if callable(value) else ''}"


def extends(now, then):
    """Whether a call written for one signature suits another: the same, but for new optional parameters at its end."""
    return now == then or (
        then.endswith(")")
        and now.startswith(then[:-1] + ", ")
        and all("=" in word or word == "*" for word in now[len(then) + 1 : -1].split(", "))
    )


PINS = (Path(__file__).parent / "interface.txt").read_text().splitlines()


def test_all_of_the_interface_is_pinned():
    assert [line for line in interface() if line not in PINS] == []


def test_every_pin_still_holds():
    lines = list(interface())
    assert [pin for pin in PINS if not any(extends(line, pin) for line in lines)] == []


def test_only_new_optional_parameters_extend_a_pin():
    changed = ["f(a, b=1, *, c=2)", "f(a, b=1, c)", "f(a, b=12)", "f(a, c=2, b=1)", "f(a)"]
    assert [extends(line, "f(a, b=1)") for line in changed] == [True, False, False, False, False]


def test_reconstruct_is_the_function_whatever_was_imported():
    import hdrcore.reconstruction.fdk

    assert inspect.isfunction(hdrcore.reconstruct)
    assert inspect.isfunction(hdrcore.fdk)
