"""Build an FMU with the system's compiler, and drive either version through FMPy."""

import ctypes
import zipfile

import fmpy
import numpy as np
from fmpy import fmi2, fmi3

import podstep
from compiled import FUSSY, run, tool
from podstep.bundle import open_bundle
from podstep_builder.bundle import write_bundle
from podstep_builder.exports.fmu import write_archive
from podstep_builder.exports.fmu.binaries import fmi_headers
from podstep_builder.exports.fmu.sources import fmu_sources


def unpacked(surrogate, folder, version, name="sample", **options):
    """Write the bundle, and an FMU with no binaries both zipped and not. Return the bundle."""
    write_bundle(surrogate, folder / "model.podstep")
    bundle = open_bundle(folder / "model.podstep")
    write_archive(fmu_sources(bundle, name=name, version=version, **options), folder / "model.fmu")
    with zipfile.ZipFile(folder / "model.fmu") as archive:
        archive.extractall(folder)
    return bundle


class Built:
    """An unpacked FMU with a binary for this machine, and the same model in the runtime."""

    def __init__(self, surrogate, folder, version, **options):
        self.folder, self.version = folder, version
        unpacked(surrogate, folder, version, **options)
        self.description = fmpy.read_model_description(str(folder))
        self.model = podstep.load(folder / "model.podstep")
        binaries = folder / "binaries" / (fmpy.platform if version == 2 else fmpy.platform_tuple)
        binaries.mkdir(parents=True)
        name = self.description.coSimulation.modelIdentifier + fmpy.sharedLibraryExtension
        self.library = binaries / name
        flags = [*FUSSY, "-shared", "-fPIC", "-DDISABLE_PREFIX", "-isystem", fmi_headers()]
        run([tool("gcc"), *flags, *folder.glob("sources/*.c"), "-lm", "-o", self.library], folder)

    def zipped(self):
        """Return the path of the FMU with its binary."""
        path = self.folder / "model.fmu"
        with zipfile.ZipFile(path, "a") as archive:
            if (
                member := self.library.relative_to(self.folder).as_posix()
            ) not in archive.namelist():
                archive.write(self.library, member)
        return path

    def started(self, start=0.0, stop=None, **values):
        host = Host(self)
        host.enter(start, stop)
        host.set(**values)
        host.fmu.exitInitializationMode()
        return host


class Host:
    """One instance. Variables go by name, an array is whole in both versions, and `log` fills."""

    def __init__(self, built, token=None):
        self.version, self.description, self.log, self.time = (
            built.version,
            built.description,
            [],
            0,
        )
        self.fmu = (fmi2.FMU2Slave if self.version == 2 else fmi3.FMU3Slave)(
            guid=token or built.description.guid,
            unzipDirectory=str(built.folder),
            modelIdentifier=built.description.coSimulation.modelIdentifier,
        )

        def logger(*arguments):
            self.log.append(arguments[-1].decode())

        if self.version == 2:
            callbacks = fmi2.fmi2CallbackFunctions()
            callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(logger)
            self.fmu.instantiate(callbacks=callbacks)
        else:
            self.fmu.instantiate(logMessage=logger)

    def enter(self, start=0.0, stop=None):
        self.time = start
        if self.version == 2:
            self.fmu.setupExperiment(startTime=start, stopTime=stop)
            self.fmu.enterInitializationMode()
        else:
            self.fmu.enterInitializationMode(startTime=start, stopTime=stop)

    def variables(self, name):
        return [v for v in self.description.modelVariables if name in (v.name, _array_of(v))]

    def set(self, **values):
        for name, value in values.items():
            found = self.variables(name)
            setter = getattr(self.fmu, f"set{found[0].type}")
            setter([v.valueReference for v in found], np.ravel(value).tolist())

    def __getitem__(self, name):
        found = self.variables(name)
        size = {"nValues": int(np.prod(found[0].shape))} if self.version == 3 else {}
        values = getattr(self.fmu, f"get{found[0].type}")([v.valueReference for v in found], **size)
        return values[0] if len(values) == 1 else np.array(values)

    def slope(self, name, rate):
        if self.version == 2:
            self.fmu.setRealInputDerivatives([self.variables(name)[0].valueReference], [1], [rate])
        else:
            self.set(**{f"{name}_rate": rate})

    def step(self, span, **values):
        self.set(**values)
        self.fmu.doStep(self.time, span)
        self.time += span

    def save(self):
        """Return the serialized state."""
        saved = self._states("get")()
        serialized = self._states("serialize")(saved)
        self._states("free")(saved)
        return serialized

    def restore(self, serialized):
        saved = ctypes.c_void_p()
        self._states("deserialize")(serialized, saved)
        self._states("set")(saved)
        self._states("free")(saved)
        self.time = self["time"]

    def _states(self, verb):
        return getattr(self.fmu, f"{verb}FMUState")


def _array_of(variable):
    return variable.name.rpartition("[")[0]
