"""A status as a small head and many parts, so that only those which change need be sent and stored."""

from collections.abc import Iterable, Iterator

from dagu_common.proto import worker_pb2 as pb

HEAD = 0  # In place of a field's number.
_LISTS = {
    pb.DAGRunStatus.DESCRIPTOR.fields_by_name[name].number: name
    for name in ("steps", "handlers", "items", "params")
}
Part = tuple[int, int, bytes]  # A field's number, a position in it, and what is there.


def head_of(status: pb.DAGRunStatus) -> pb.DAGRunStatus:
    return pb.DAGRunStatus(
        **{field.name: value for field, value in status.ListFields() if field.number not in _LISTS}
    )


def parts_of(status: pb.DAGRunStatus) -> Iterator[Part]:
    for number, name in _LISTS.items():
        for position, element in enumerate(getattr(status, name)):
            yield number, position, element.SerializeToString()


def parts_in(change: pb.StatusReport) -> list[Part]:
    listed = [(part.field, part.position, part.data) for part in change.parts if part.field in _LISTS]
    return [(HEAD, 0, head_of(change.status).SerializeToString()), *listed]


def amend(status: pb.DAGRunStatus, parts: Iterable[Part]) -> None:
    """The parts of a field come in the order of their positions."""
    for number, position, data in parts:
        if number == HEAD:
            for field, _ in head_of(status).ListFields():
                status.ClearField(field.name)
            status.MergeFromString(data)
        else:
            elements = getattr(status, _LISTS[number])
            (elements[position] if position < len(elements) else elements.add()).ParseFromString(data)
