"""Running many actions as the steps of one DAG, in the runner's own folder."""

import json

from dagu_common.proto import worker_pb2 as pb


class Acted:
    def __init__(self, ran):
        self.ran = ran

    def text(self, step):
        status = self.ran.step(step)
        assert status.state == pb.SUCCEEDED, f"{step}: {status.error}"
        return self.ran.out(step)

    def json(self, step):
        return json.loads(self.text(step))

    def error(self, step):
        status = self.ran.step(step)
        assert status.state == pb.FAILED and "internal error" not in status.error, f"{step}: {status}"
        return status.error


def act(run, top="", /, **steps):
    """Each step is an action, its `with`, and perhaps more keys. They run in order, whatever fails."""
    written = [
        {"id": name, "action": action, "with": options, "continue_on": {"failure": True}, **dict(*more)}
        for name, (action, options, *more) in steps.items()
    ]
    text = json.dumps(written, ensure_ascii=False)
    return Acted(run(f"type: chain\nworking_dir: $HERE\n{top}\nsteps: {text}"))


def lay_out(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


def contents(folder):
    """The text of each file under a folder, and the target of each link."""
    return {
        str(path.relative_to(folder)): f"-> {path.readlink()}" if path.is_symlink() else path.read_text()
        for path in folder.rglob("*")
        if path.is_symlink() or path.is_file()
    }
