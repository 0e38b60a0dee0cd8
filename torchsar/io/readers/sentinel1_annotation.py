"""What the annotation of a Sentinel-1 swath says of its pixels.

The centre of the azimuth band follows ESA's note on TOPS deramping, COPE-GSEG-EOPG-TN-14-0025.
"""

import math
from contextlib import suppress
from dataclasses import replace
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.polynomial import polynomial

from torchsar.core.errors import InputError
from torchsar.data.bands import Band
from torchsar.data.detection import Detection
from torchsar.data.header import SLANT_RANGE_AND_AZIMUTH, Axes, Header, Provenance
from torchsar.geometry.georeference import WGS84, Georeference
from torchsar.geometry.orbit import Orbit
from torchsar.geometry.range_doppler import Burst, RangeDoppler, RangePolynomials, lines_of
from torchsar.geometry.ranges import SPEED_OF_LIGHT
from torchsar.io.decoding.locations import Location, beside
from torchsar.io.decoding.stated import named_window

_IMAGE = "imageAnnotation/imageInformation"
_PRODUCT = "generalAnnotation/productInformation"
_RANGE_DEGREE = 4


class Annotation:
    """One swath in one polarization."""

    def __init__(self, file: Location, swath: str = "", polarization: str = "") -> None:
        """ASF's XML of a burst wraps the annotations of all swaths and polarizations, of which these are taken."""
        self.file, self.root = file, ElementTree.fromstring(file.read_bytes())
        if self.root.tag == "burst":
            self.root = _unwrapped(self.root, swath, polarization)
        self._has_calibration = beside(file, f"calibration/calibration-{file.name}") is not None
        self.shape = int(self._number(f"{_IMAGE}/numberOfLines")), int(self._number(f"{_IMAGE}/numberOfSamples"))
        self.spacing = self._number(f"{_IMAGE}/rangePixelSpacing"), self._number(f"{_IMAGE}/azimuthPixelSpacing")
        self.is_complex = _text(self.root, f"{_IMAGE}/pixelValue") == "Complex"
        self._bursts = self.root.findall("swathTiming/burstList/burst")
        self.bursts = len(self._bursts)
        self._line_time = self._number(f"{_IMAGE}/azimuthTimeInterval")

    @property
    def header(self) -> Header:
        """That of the swath's image, without its georeference."""
        names = {
            name: _text(self.root, f"adsHeader/{field}")
            for name, field in (("collector", "missionId"), ("swath", "swath"))
        }
        windows = [
            f"{_text(each, 'windowType')} {float(_text(each, 'windowCoefficient')):g}" for each in self._processing()
        ]
        bursts = f"{self.bursts} of {self.shape[0] // self.bursts} lines" if self.bursts else ""
        facts, keys = {**names, "bursts": bursts, "windows": windows}, frozenset({"swath", "burst", "annotation"})
        calibration = "look-up tables" if self._has_calibration else ""
        return Header(
            polarization=_text(self.root, "adsHeader/polarisation"),
            axes=SLANT_RANGE_AND_AZIMUTH if self.is_complex else Axes("ground range", "azimuth", azimuth=1),
            detection=None if self.is_complex else Detection(self._looks, units="amplitude"),
            incidence=float(self.root.findtext(f"{_IMAGE}/incidenceAngleMidSwath") or 0) * self.is_complex or None,
            provenance=Provenance("Sentinel-1", facts, applied_keys=keys, calibration=calibration),
        )

    @property
    def steady_bands(self) -> tuple[Band, Band]:
        """Their widths and windows."""
        steps = 1 / self._number(f"{_PRODUCT}/rangeSamplingRate"), self._line_time
        bands = []
        for step, each in zip(steps, self._processing(), strict=True):
            window = named_window(_text(each, "windowType"), float(_text(each, "windowCoefficient")))
            if window is None:
                raise InputError(f"unknown windowType {_text(each, 'windowType')[:40]!r}")
            bands.append(Band(min(1.0, step * float(_text(each, "processingBandwidth"))), window=window))
        return bands[0], bands[1]

    @property
    def bands(self) -> tuple[Band, Band]:
        """With the centre of the azimuth band: in stripmap the Doppler centroid, and in TOPS a sweep in each burst."""
        (along_x, along_y), rows = self.steady_bands, self.shape[0]
        if not self._bursts:
            middle = self._after(_time(self.root, f"{_IMAGE}/productFirstLineUtcTime"), rows / 2)
            return along_x, along_y.centered_on(self._fitted(self._centroid(middle) * self._line_time)[None])
        lines, bursts = rows // self.bursts, []
        for index, burst in enumerate(self._bursts):
            first = index * lines - rows // 2
            own = along_y.centered_on(self._sweep(self._after(_time(burst, "azimuthTime"), lines / 2)))
            bursts.append((first, own.shifted(-first - lines // 2)))
        return along_x, along_y.in_bursts(bursts)

    @property
    def valid_columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last of each row; −1 in a row that has none."""
        if not self._bursts:
            return np.zeros(self.shape[0], int), np.full(self.shape[0], self.shape[1])
        first, last = (
            np.concatenate([np.array(_text(burst, f"{end}ValidSample").split(), int) for burst in self._bursts])
            for end in ("first", "last")
        )
        if not len(first) == len(last) == self.shape[0]:
            raise InputError(f"its bursts have {len(first)} lines in all, but its image has {self.shape[0]}")
        return first, last

    @property
    def georeference(self) -> Georeference | None:
        """The geolocation grid. Bursts overlap, so a point's `line` is no row of the image, and its time places it."""
        points = self.root.findall("geolocationGrid/geolocationGridPointList/geolocationGridPoint")
        fields = ("line", "pixel", "longitude", "latitude", "height")
        table = np.array([[float(_text(point, field)) for field in fields] for point in points]).reshape(-1, 5)
        order, (lines, columns) = np.lexsort(table[:, 1::-1].T), (np.unique(table[:, axis]) for axis in (0, 1))
        if not points or len(points) != len(lines) * len(columns):
            return None
        starts = [self._line_at(_time(burst, "azimuthTime")) for burst in self._bursts]
        if starts:
            lines = (
                np.array([self._line_at(_time(points[at], "azimuthTime")) for at in order])
                .reshape(len(lines), -1)
                .mean(1)
            )
        grid = Georeference.of_grid(WGS84, lines + 0.5, columns + 0.5, table[order, 2:].reshape(len(lines), -1, 3))
        return replace(
            grid, bursts=tuple((index * self.shape[0] // self.bursts, at) for index, at in enumerate(starts))
        )

    @property
    def sensor(self) -> RangeDoppler | None:
        """None if the annotation lacks a part of it."""
        with suppress(InputError):
            return self._sensor()
        return None

    def _sensor(self) -> RangeDoppler:
        start = (
            _time(self._bursts[0], "azimuthTime")
            if self._bursts
            else _time(self.root, f"{_IMAGE}/productFirstLineUtcTime")
        )

        def seconds(elements: list[Element], key: str) -> tuple[float, ...]:
            return tuple(float((_time(each, key) - start) / np.timedelta64(1, "s")) for each in elements)

        def polynomials(origin: str, terms: str) -> RangePolynomials | None:
            if self.is_complex:
                return None
            if not (records := self.root.findall("coordinateConversion/coordinateConversionList/coordinateConversion")):
                raise InputError("its annotation lacks coordinateConversion")
            coefficients = tuple(tuple(map(float, _text(each, terms).split())) for each in records)
            origins = tuple(float(_text(each, origin)) for each in records)
            return RangePolynomials(seconds(records, "azimuthTime"), origins, coefficients)

        vectors, bursts = self.root.findall("generalAnnotation/orbitList/orbit"), self._valid_bursts()
        states = (
            [[float(_text(each, f"{kind}/{axis}")) for axis in "xyz"] for each in vectors]
            for kind in ("position", "velocity")
        )
        positions, velocities = states
        last = lines_of(np.array([self.shape[0]]), bursts)[0] * self._line_time
        heights = [float(each.text or 0) for each in self.root.findall("generalAnnotation/terrainHeightList/*/value")]
        metres = SPEED_OF_LIGHT / 2
        return RangeDoppler(
            orbit=Orbit.through(seconds(vectors, "time"), positions, velocities, (0, last)),
            side="right",
            first_time=0.0,
            line_time=self._line_time,
            near_range=metres * self._number(f"{_IMAGE}/slantRangeTime") if self.is_complex else 0.0,
            range_spacing=metres / self._number(f"{_PRODUCT}/rangeSamplingRate")
            if self.is_complex
            else self.spacing[0],
            height=float(np.mean(heights or [0])),
            to_ground_range=polynomials("sr0", "srgrCoefficients"),
            to_slant_range=polynomials("gr0", "grsrCoefficients"),
            bursts=bursts,
        )

    def _valid_bursts(self) -> tuple[Burst, ...]:
        if not self._bursts:
            return ()
        bursts, is_valid = [], (self.valid_columns[0] >= 0).reshape(self.bursts, -1)
        for index, (burst, own) in enumerate(zip(self._bursts, is_valid, strict=True)):
            first, rows = index * len(own), np.flatnonzero(own).tolist() or [0, len(own) - 1]
            bursts.append(Burst(first + rows[0], first + rows[-1], self._line_at(_time(burst, "azimuthTime")) - first))
        return tuple(bursts)

    def burst_at(self, time: np.datetime64) -> int | None:
        """The index of the burst that starts then, to within half of the time between bursts."""
        offsets = [abs(self._line_at(time) - self._line_at(_time(burst, "azimuthTime"))) for burst in self._bursts]
        return int(np.argmin(offsets)) if offsets and min(offsets) < self.shape[0] / self.bursts / 2 else None

    @property
    def _looks(self) -> float:
        """The processor's. They overlap, so fewer are independent."""
        return math.prod(float(_text(each, "numberOfLooks")) for each in self._processing())

    def _line_at(self, time: np.datetime64) -> float:
        """Counted from the first burst's start, as if there were no others."""
        return float((time - _time(self._bursts[0], "azimuthTime")) / np.timedelta64(1, "s")) / self._line_time

    def _sweep(self, middle: np.datetime64) -> np.ndarray:
        """The centre in a burst, as a polynomial in the rows from its middle and the columns from the swath's."""
        velocity = self._nearest("generalAnnotation/orbitList/orbit", "time", middle)
        speed = np.linalg.norm([float(_text(velocity, f"velocity/{axis}")) for axis in "xyz"])
        steering = np.radians(self._number(f"{_PRODUCT}/azimuthSteeringRate"))
        beam_rate = 2 * speed * self._number(f"{_PRODUCT}/radarFrequency") / SPEED_OF_LIGHT * steering

        record = self._nearest("generalAnnotation/azimuthFmRateList/azimuthFmRate", "azimuthTime", middle)
        terms = record.findtext("azimuthFmRatePolynomial") or " ".join(_text(record, f"c{n}") for n in range(3))
        fm_rate, centroid = self._across_range(record, terms), self._centroid(middle)
        rate, crossing = fm_rate * beam_rate / (fm_rate - beam_rate), -centroid / fm_rate
        at_middle = centroid - rate * (crossing - crossing[len(crossing) // 2])
        return np.stack([self._fitted(at_middle * self._line_time), self._fitted(rate * self._line_time**2)])

    def _centroid(self, time: np.datetime64) -> np.ndarray:
        record = self._nearest("dopplerCentroid/dcEstimateList/dcEstimate", "azimuthTime", time)
        is_measured = self.root.findtext("imageAnnotation/processingInformation/dcMethod") != "Orbit and Attitude"
        return self._across_range(record, _text(record, "dataDcPolynomial" if is_measured else "geometryDcPolynomial"))

    @property
    def _columns(self) -> np.ndarray:
        return np.linspace(0, self.shape[1] - 1, 21)

    def _across_range(self, record: Element, terms: str) -> np.ndarray:
        delays = self._number(f"{_IMAGE}/slantRangeTime") + self._columns / self._number(
            f"{_PRODUCT}/rangeSamplingRate"
        )
        return polynomial.polyval(delays - float(_text(record, "t0")), np.array(terms.split(), float))

    def _fitted(self, values: np.ndarray) -> np.ndarray:
        return polynomial.polyfit(self._columns - self.shape[1] // 2, values, _RANGE_DEGREE)

    def _processing(self) -> list[Element]:
        found = [self.root.find(f".//swathProcParams/{axis}Processing") for axis in ("range", "azimuth")]
        if None in found:
            raise InputError("its annotation lacks swathProcParams")
        return [each for each in found if each is not None]

    def _after(self, time: np.datetime64, lines: float) -> np.datetime64:
        return time + np.timedelta64(round(1e6 * lines * self._line_time), "us")

    def _nearest(self, path: str, key: str, time: np.datetime64) -> Element:
        records = self.root.findall(path)
        if not records:
            raise InputError(f"its annotation lacks {path}")
        return records[int(np.abs(np.array([_time(each, key) for each in records]) - time).argmin())]

    def _number(self, path: str) -> float:
        return float(_text(self.root, path))


def _unwrapped(root: Element, swath: str, polarization: str) -> Element:
    products = root.findall("metadata/product")
    named = [
        each for each in products if (each.findtext("swath"), each.findtext("polarisation")) == (swath, polarization)
    ]
    found = named or products * (not swath)
    if len(found) != 1 or (content := found[0].find("content")) is None:
        raise InputError(
            f"the burst's XML does not say which of its {len(products)} annotations fits; keep ASF's name for the TIFF"
        )
    return content


def _text(element: Element, path: str) -> str:
    text = (element.findtext(path) or "").strip()
    if not text:
        raise InputError(f"its annotation lacks {path}")
    return text


def _time(element: Element, path: str) -> np.datetime64:
    return np.datetime64(_text(element, path), "us")
