"""Take a bundle apart, change it, and put it together again."""

import hashlib
import io
import json
import zipfile

import numpy as np


def unpack(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def pack(members, path, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def with_manifest(members, change):
    """Apply a change in place to the manifest, and drop its checksum as a forger would."""
    manifest = json.loads(members["manifest.json"])
    manifest.pop("checksum", None)
    change(manifest)
    return {**members, "manifest.json": json.dumps(manifest).encode()}


def with_member(members, name, content):
    """Replace a member by bytes or an array, and list it with its right size and hash."""
    if not isinstance(content, bytes):
        file = io.BytesIO()
        np.save(file, content)
        content = file.getvalue()
    listing = {"size": len(content), "sha256": hashlib.sha256(content).hexdigest()}
    return with_manifest({**members, name: content}, lambda m: m["members"].update({name: listing}))


def flipped(content, position, bit=0):
    changed = bytearray(content)
    changed[position] ^= 1 << bit
    return bytes(changed)
