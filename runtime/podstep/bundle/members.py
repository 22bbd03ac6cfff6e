"""Members checked against the manifest: at once, or on first use if they are large."""

import hashlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

from podstep import limits
from podstep.bundle.archive import MANIFEST, REMEDY, FindMember, Member
from podstep.bundle.layout import grows_with_mesh
from podstep.bundle.manifest import Listing
from podstep.errors import PodstepError

_LARGE_BYTES = limits.MIB


@dataclass(frozen=True)
class Deferred:
    """A large member that is still on disk, and not yet verified."""

    member: Member
    listing: Listing

    def read(self) -> memoryview:
        content = self.member.read()
        if hashlib.sha256(content).hexdigest() != self.listing.sha256:
            raise PodstepError(
                f"{self.member.name} is damaged or was overwritten: its SHA-256 checksum is not "
                f"the one in {MANIFEST}. {REMEDY}"
            )
        return content

    def __reduce__(self) -> tuple[type[bytes], tuple[bytes]]:
        # By content: where it is unpickled, the file may be absent or a later build.
        return bytes, (bytes(self.read()),)


def read_manifest(archive: FindMember) -> bytes:
    """Return the bytes of the manifest."""
    member = archive(MANIFEST)
    if member is None:
        raise PodstepError(
            f"{MANIFEST} is missing, so this is not a whole bundle. "
            "Give the model.podstep that `podstep build` wrote."
        )
    if member.size > limits.MANIFEST_BYTES:
        raise PodstepError(
            f"{MANIFEST} has {member.size:,} bytes, and the limit is "
            f"{limits.MANIFEST_BYTES:,}. {REMEDY}"
        )
    content = bytes(member.read())
    if member.crc not in (None, zlib.crc32(content)):
        raise PodstepError(f"{MANIFEST} is damaged: its CRC checksum does not match. {REMEDY}")
    return content


def read_members(
    archive: FindMember, listings: Mapping[str, Listing]
) -> dict[str, bytes | Deferred]:
    """Return each listed member. Files that are not listed are never read."""
    large = {
        name
        for name, listing in listings.items()
        if grows_with_mesh(name) and listing.size > _LARGE_BYTES
    }
    total = sum(listing.size for name, listing in listings.items() if name not in large)
    if total > limits.STEPPER_BYTES:
        largest = max(listings.keys() - large, key=lambda name: listings[name].size)
        raise PodstepError(
            f"{largest} and the other members of the stepper have {total:,} bytes, and the limit "
            f"is {limits.STEPPER_BYTES:,}. Build the bundle with a lower rank."
        )
    members: dict[str, bytes | Deferred] = {}
    for name, listing in listings.items():
        member = archive(name)
        if member is None:
            raise PodstepError(f"the member {name} is missing. {REMEDY}")
        if member.size != listing.size:
            raise PodstepError(
                f"{name} is truncated or was replaced: its size is {member.size:,} bytes, "
                f"and {MANIFEST} says {listing.size:,}. {REMEDY}"
            )
        deferred = Deferred(member, listing)
        members[name] = deferred if name in large else bytes(deferred.read())
    return members
