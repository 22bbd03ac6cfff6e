"""A bundle's verified content."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from podstep import limits
from podstep.bundle import format_1, layout
from podstep.bundle.archive import MANIFEST, REMEDY, open_archive
from podstep.bundle.graphs import check_graph, graph_ports
from podstep.bundle.manifest import check_checksum, digest, interpret, parse, parse_json
from podstep.bundle.members import Deferred, read_manifest, read_members
from podstep.bundle.npy import HEADER_BYTES, Header, read_header
from podstep.bundle.programs import read_program
from podstep.errors import PodstepError
from podstep.program import Program
from podstep.surrogate import Space, Surrogate


class Bundle:
    """What a bundle holds. All but the large members are verified by the time it exists."""

    def __init__(
        self, origin: str, manifest: Mapping[str, Any], members: Mapping[str, bytes | Deferred]
    ) -> None:
        self.origin = origin
        self.manifest = manifest
        self._members = members
        description, contents = interpret(manifest)
        self._headers = {
            name.removesuffix(".npy"): _header(name, content)
            for name, content in members.items()
            if name.endswith(".npy")
        }
        layout.check_shapes(self._headers, description, contents)
        arrays = self._arrays(of_space=False)

        def array(name: str, *shape: int | range) -> NDArray[Any]:
            layout.expect_shape(self._headers, description, name, *shape)
            return arrays[name]

        def program(folder: str) -> Program:
            name, any_size = f"{folder}/program.json", range(limits.MEMBER_BYTES)
            parts = {part: array(f"{folder}/{part}", any_size) for part in ("numbers", "indices")}
            return read_program(name, parse_json(name, self._content(name)), parts)

        old = manifest["format_version"] == 1
        stepping = format_1.migrated_program(manifest, array) if old else program("stepper")
        reading = program("outputs") if "outputs/program.json" in members else None
        readout = layout.to_readout(arrays, reading, len(description.outputs), contents.rank)
        self.compact = layout.to_surrogate(arrays, stepping, readout, description, contents)
        """The surrogate without its space."""
        if "trust/program.json" in members:
            self.compact = replace(self.compact, trust=program("trust"))
        layout.check_trust(self.compact)
        self.self_test = layout.to_self_test(arrays, contents)
        self.graphs: dict[str, bytes] = {}
        for name, ports in graph_ports(self.compact).items():
            # Format 1 had two graphs, which declared a port even if all its weights were zero.
            if not old or name in members:
                self.graphs[name] = self._content(name)
                check_graph(name, self.graphs[name], None if old else ports)
        # Last, so that any fault which can be named more exactly has been.
        check_checksum(manifest)
        deferred = (member for member in members.values() if isinstance(member, Deferred))
        self._files = tuple({large.member.file for large in deferred})
        self._verified: tuple[object, Space | None] | None = None
        if not self._files:
            self._space([])

    def __reduce__(self) -> tuple[type["Bundle"], tuple[object, ...]]:
        return Bundle, (self.origin, self.manifest, self._members)

    @property
    def has_field(self) -> bool:
        return "basis" in self._headers

    @property
    def space(self) -> Space | None:
        """The basis and all else that grows with the mesh, verified on first use."""
        # A mapped file that was overwritten in place would give wrong numbers, or a crash.
        stamps = [file.stamp() for file in self._files]
        verified = self._verified
        if verified is not None and verified[0] == stamps:
            return verified[1]
        with _naming(self.origin):
            return self._space(stamps)

    @property
    def surrogate(self) -> Surrogate:
        """The whole surrogate. Its large arrays are mapped from the file, not copied."""
        return replace(self.compact, space=self.space)

    @property
    def fingerprint(self) -> str:
        """A digest of all that a step and the outputs depend on, with or without the field."""
        about = self.compact.description
        settings = [about.precision, about.dt, about.start_time, about.trusted_steps]
        ranges = [
            [(v.minimum, v.maximum) for v in kind] for kind in (about.parameters, about.inputs)
        ]
        hashes = {
            name: listing["sha256"]
            for name, listing in self.manifest["members"].items()
            if name.startswith(("stepper/", "outputs/", "trust/", "state_bounds"))
        }
        # A library that was compiled from a bundle of format 1 holds this digest too.
        return digest([settings, self.manifest.get("activation"), ranges, hashes])

    def _content(self, name: str) -> bytes:
        content = self._members.get(name)
        if not isinstance(content, bytes):
            raise PodstepError(f"the member {name} is missing from {MANIFEST}. {REMEDY}")
        return content

    def _space(self, stamps: object) -> Space | None:
        space = layout.to_space(self._arrays(of_space=True)) if "basis" in self._headers else None
        self._verified = stamps, space
        return space

    def _arrays(self, *, of_space: bool) -> dict[str, NDArray[Any]]:
        arrays = {}
        for name, header in self._headers.items():
            if layout.grows_with_mesh(f"{name}.npy") == of_space:
                member = self._members[f"{name}.npy"]
                arrays[name] = header.array(member if isinstance(member, bytes) else member.read())
                layout.check_values(name, arrays[name])
        return arrays


def open_bundle(path: str | os.PathLike[str]) -> Bundle:
    """Open a bundle, zipped or not, or raise a `PodstepError` that says what is wrong with it."""
    if not isinstance(path, str | os.PathLike):
        raise PodstepError(f"Give the path of a bundle, not a {type(path).__name__}.")
    origin = os.fspath(path)
    with _naming(origin):
        archive = open_archive(Path(path))
        manifest = parse(read_manifest(archive))
        return Bundle(origin, manifest, read_members(archive, interpret(manifest)[1].members))


def _header(name: str, content: bytes | Deferred) -> Header:
    if isinstance(content, bytes):
        return read_header(name, content, len(content))
    return read_header(name, content.member.read(HEADER_BYTES), content.member.size)


@contextmanager
def _naming(origin: str) -> Iterator[None]:
    """Put the bundle's path before each message, also those of the operating system."""
    try:
        yield
    except PodstepError as error:
        raise PodstepError(f"{origin}: {error}") from None
    except OSError as error:
        raise PodstepError(
            f"{origin}: cannot be read: {error.strerror or error}. "
            "Give the path of a model.podstep that `podstep build` wrote."
        ) from error
    except ValueError as error:
        raise PodstepError(f"{origin}: cannot be read: {error}. {REMEDY}") from error
    except MemoryError:
        raise PodstepError(
            f"{origin}: too large for the free memory. Unzip it and load the folder, "
            "or export it with --no-field."
        ) from None
