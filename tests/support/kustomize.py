"""The part of kustomize that deploy/k8s uses. Anything else is an error, so that nothing goes unchecked."""

import copy

import yaml


def render(directory, swap=None):
    """The objects of a kustomization. `swap` replaces entries of its `resources`."""
    plan = yaml.safe_load((directory / "kustomization.yaml").read_text())
    assert plan.keys() <= {"apiVersion", "kind", "resources", "configMapGenerator", "patches"}
    objects = []
    for path in (directory / (swap or {}).get(name, name) for name in plan["resources"]):
        objects += render(path) if path.is_dir() else yaml.safe_load_all(path.read_text())
    objects += [_config_map(directory, **each) for each in plan.get("configMapGenerator", ())]
    for each in plan.get("patches", ()):
        objects = _patched(objects, **each)
    return objects


def _config_map(directory, name, files, options):
    assert options == {"disableNameSuffixHash": True}
    data = {(directory / file).name: (directory / file).read_text() for file in files}
    return {"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name}, "data": data}


def _patched(objects, target, patch):
    chosen, operations = [each for each in objects if _matches(each, **target)], yaml.safe_load(patch)
    assert chosen, f"nothing matches {target}"
    if isinstance(operations, dict):
        assert operations["$patch"] == "delete"
        return [each for each in objects if each not in chosen]
    for each in chosen:
        for operation in copy.deepcopy(operations):
            _apply(each, **operation)
    return objects


def _matches(found, kind, name=None, labelSelector=None):
    labels = [f"{key}={value}" for key, value in found["metadata"].get("labels", {}).items()]
    return (
        found["kind"] == kind
        and name in (None, found["metadata"]["name"])
        and labelSelector in (None, *labels)
    )


def _apply(node, op, path, value):
    *parents, last = (int(part) if part.isdigit() else part for part in path.split("/")[1:])
    for part in parents:
        node = node[part]
    if op == "test":
        assert node[last] == value
    elif op == "add" and isinstance(node, list):
        node.insert(len(node) if last == "-" else last, value)
    else:
        assert op == "add" or (op == "replace" and node[last] is not None)
        node[last] = value
