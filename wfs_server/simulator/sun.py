"""What the lenslets look at, as a spectrum that may change with time."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from wfs_server.config import Config
from wfs_server.errors import ConfigError
from wfs_server.simulator.optics import Optics
from wfs_server.simulator.scene import Scene, feature_profile, foreshortened, generate_granulation, load_scene

DEFAULT_CONTRAST = 0.03


class Sun:
    def __init__(self, config: Config, optics: Optics, scene: Scene | None = None) -> None:
        self._settings, self._optics = config.simulator, optics
        self._file = scene
        if self._settings.feature == "prominence" and (self._settings.scene or self._settings.evolution_s):
            raise ConfigError(
                'simulator.feature = "prominence" is a fixed scene of its own, off the disc.',
                "Remove simulator.scene and simulator.evolution_s.",
            )
        if self._settings.scene is not None:
            if self._settings.evolution_s:
                raise ConfigError("simulator.evolution_s needs generated granulation.", "Remove it, or the scene file.")
            self._file = load_scene(Path(self._settings.scene), self._settings.scene_scale)
            self._file.require(max(config.sensor.field) * config.sensor.plate_scale, "a subaperture's field")
        self._generations: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _generation(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The spectra of the smooth Sun and of the granules on it."""
        if number not in self._generations:
            settings, optics = self._settings, self._optics
            scene = self._file or generate_granulation(
                (optics.field + 5) * optics.plate_scale, (settings.seed, 4, number)
            )
            plain = optics.spectrum(scene)
            wanted = settings.contrast or (None if self._file else DEFAULT_CONTRAST)
            # As in the paper, a bias sets the contrast, the way that stray light does.
            stretch = wanted / optics.contrast(plain) if wanted else 1.0
            profile = feature_profile(settings.feature, scene)
            if settings.feature == "prominence":
                stretch = 0.0
            if settings.feature == "near_limb":
                scene = foreshortened(scene)
            granules = stretch * (scene.image / plain[0, 0].real - 1)
            self._generations = {n: spectra for n, spectra in self._generations.items() if abs(n - number) == 1}
            self._generations[number] = self._spectrum(scene, profile), self._spectrum(scene, profile * granules)
        return self._generations[number]

    def _spectrum(self, scene: Scene, image: np.ndarray) -> np.ndarray:
        return self._optics.spectrum(replace(scene, image=image))

    def spectrum(self, time: float, illumination: str, contrast: float = 1) -> np.ndarray:
        """Return the scene's spectrum with its mean light, and with only `contrast` of its structure."""
        clear = self._clear_spectrum(time, illumination)
        hazy = clear * np.float32(contrast)
        hazy[0, 0] = clear[0, 0]
        return np.asarray(hazy)

    def _clear_spectrum(self, time: float, illumination: str) -> np.ndarray:
        if illumination != "sun":
            spectrum = self._optics.point_spectrum() * (illumination == "pinhole")
            spectrum[0, 0] += illumination == "flat"
            return spectrum
        number, fraction = divmod(time / self._settings.evolution_s, 1) if self._settings.evolution_s else (0, 0)
        smooth, granules = self._generation(int(number))
        if fraction:
            # The weights keep the contrast while one pattern gives way to an unrelated one.
            angle = np.pi / 2 * fraction
            granules = float(np.cos(angle)) * granules + float(np.sin(angle)) * self._generation(int(number) + 1)[1]
        return np.asarray(smooth + granules)
