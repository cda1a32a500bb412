"""The scale of periods that are dates, however they are written."""

import re

import numpy as np
import pandas as pd

from skdid._messages import listing, plain_text
from skdid._panel.time.date_codes import YEARS, Code, start_readings
from skdid._panel.time.date_grid import DateGrid, Edge, Stamps
from skdid._panel.time.dates import OBJECTS, PARTS_52, date_readings, first_instants, read_text
from skdid._panel.time.scale import Scale, ambiguous, is_serial, serial_dates, unreadable
from skdid._panel.values import parse_numbers
from skdid._types import Bools, Floats
from skdid.exceptions import InputError

_YEAR_OR_QUARTER = re.compile(r"\d{4}(\.0|-?[Qq][1-4])?")
_HOUR = pd.Timedelta(hours=1)
_MOST_TRIED = 500


class DateScale(Scale):
    """A scale for dates written in the format ``form``.

    ``span`` is the frequency of ``Period`` labels, which may be fiscal. ``rival`` is a less likely reading of the same
    labels, used only to warn about cohorts that are written in another format.
    """

    def __init__(
        self,
        dates: pd.DatetimeIndex,
        form: str | Code = OBJECTS,
        span: pd.DateOffset | None = None,
        rival: "DateScale | None" = None,
    ) -> None:
        self._form, self._span, self._rival, self._dates = form, span, rival, dates.unique().sort_values()
        wall = self._dates.tz_localize(None)
        times = set(wall - wall.normalize())
        # Midnight in London, written in UTC, is 23:00 of the day before for half of the year.
        self._rounds = times == {0 * _HOUR, 23 * _HOUR} and bool(np.diff(wall).min() >= 23 * _HOUR)
        self._within_day = not self._rounds and not wall.normalize().is_unique
        self._is_shifted = dates.tz is not None and not self._within_day and times != {0 * _HOUR}
        has_52_weeks = form.kind == "w52" if isinstance(form, Code) else form == PARTS_52
        self._grid = DateGrid.learn(self._clock(self._dates), has_52_weeks)

    @property
    def frequency(self) -> str:
        edges = {Edge.FIRST: ", each dated by its first day", Edge.LAST: ", each dated by its last day"}
        is_a_day = self._within_day or self._grid.frequency in ("days", "weekdays")
        return self._grid.frequency + ("" if is_a_day or not self._names_days else edges.get(self._grid.edge, ""))

    @property
    def noun(self) -> str | None:
        word = self._grid.frequency.partition(",")[0]
        return None if " " in word else word

    @property
    def _names_days(self) -> bool:
        """Whether a label is a date, and not the name of a month, a quarter or a week."""
        if isinstance(self._form, Code):
            return "day" in self._form.pattern
        return self._span is None and (self._form == OBJECTS or "%d" in self._form)

    def _clock(self, dates: pd.DatetimeIndex) -> Stamps:
        """Timestamps in local time, or in UTC for zoned intraday periods, since local time repeats an hour a year."""
        zone = self._dates.tz
        if zone is not None and dates.tz is not None:
            dates = dates.tz_convert(zone)
        if zone is not None and self._within_day:
            if dates.tz is None:
                dates = dates.tz_localize(zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")
            dates = dates.tz_convert(None)
        dates = dates.tz_localize(None) + np.timedelta64(int(self._rounds), "h")
        return (dates if self._within_day else dates.normalize()).to_numpy().astype("datetime64[us]")

    def _read(self, labels: pd.Index, what: str) -> pd.DatetimeIndex:
        is_fiscal = isinstance(self._span, pd.offsets.YearEnd | pd.offsets.QuarterEnd)
        if is_fiscal and all(_YEAR_OR_QUARTER.fullmatch(str(label)) for label in labels):
            return first_instants(pd.PeriodIndex([str(label).removesuffix(".0") for label in labels], freq=self._span))
        if labels.dtype.kind not in "mM":
            numbers = parse_numbers(labels)
            if is_serial(numbers).any() and not (isinstance(self._form, Code) and self._form.read(labels) is not None):
                return self._read_with_serials(labels, numbers, what)
            if not np.isnan(numbers).any():
                return self._read_numbers(labels, what)
        if isinstance(self._form, str) and (dates := read_text(labels, self._form)) is not None:
            return dates
        readings = date_readings(labels, self._dates.tz)
        options = list(readings.values())
        if len(options) > 1:
            options = [dates for dates in options if np.isin(self._clock(dates), self._grid.stamps).all()]
        if len(options) != 1:
            raise ambiguous(labels, readings, what) if readings else unreadable(self._culprits(labels), what)
        return options[0]

    def _read_with_serials(self, labels: pd.Index, numbers: Floats, what: str) -> pd.DatetimeIndex:
        serial = is_serial(numbers)
        # A fractional day is more likely a mean that an upstream imputer filled in than a time of day.
        if not self._within_day and (fractional := serial & (numbers != np.round(numbers))).any():
            raise unreadable(labels[fractional], what)
        dates = serial_dates(numbers[serial])
        if serial.all():
            return dates
        others = self._read(pd.Index(list(labels[~serial])), what)
        positions = np.append(np.flatnonzero(serial), np.flatnonzero(~serial))
        return dates.tz_localize(others.tz).append(others)[np.argsort(positions)]

    def _culprits(self, labels: pd.Index) -> pd.Index:
        """The labels that cannot be read as dates individually, or all labels if only their mix is unreadable."""
        form = self._form

        def is_date(one: pd.Index) -> bool:
            if one.dtype.kind in "mM" or np.isnan(parse_numbers(one)).any():
                return bool(date_readings(one))
            is_own = isinstance(form, Code) and form.in_any_year().read(one) is not None
            return is_own or bool(start_readings(one, self._grid.frequency))

        shown = labels[:_MOST_TRIED]
        wrong = shown[[not is_date(pd.Index([label])) for label in shown]]
        return wrong if len(wrong) else labels

    def _read_numbers(self, labels: pd.Index, what: str) -> pd.DatetimeIndex:
        if isinstance(self._form, Code) and (dates := self._form.in_any_year().read(labels)) is not None:
            return dates
        if readings := start_readings(labels, self._grid.frequency):
            return self._likelier(readings, labels, what)
        if self._grid.frequency == "years" and (years := YEARS.read(labels)) is not None:
            # A year means the period whose label falls in that year, even if the label is 1 July.
            return years + pd.DateOffset(months=(self._dates[0].month - 1) * (self._grid.edge is Edge.FIRST))
        raise unreadable(self._culprits(labels), what)

    def _likelier(self, readings: list[pd.DatetimeIndex], labels: pd.Index, what: str) -> pd.DatetimeIndex:
        """The only reading, or the only one that puts a start inside the sample."""
        inside = [dates for dates in readings if self.holds(dates).any()] or readings[:1]
        if len(inside) > 1:
            raise InputError(
                f"{what} is ambiguous ({listing(labels, 3)}): the last digits could count months or "
                f"{self._grid.frequency.partition(',')[0]}. Write the starts as the time column is written."
            )
        return inside[0]

    def holds(self, dates: pd.DatetimeIndex) -> Bools:
        """Which dates fall in an observed period."""
        return np.isin(self._grid.place(self._stamps(dates)), self._grid.place(self._grid.stamps))

    def _in_zone_of(self, dates: pd.DatetimeIndex) -> "DateScale":
        """This scale, converted to the time zone of ``dates`` if the periods start at midnight only in that zone."""
        if self._is_shifted and dates.tz is not None:
            local = self._dates.tz_convert(dates.tz)
            if (local == local.normalize()).all():
                return DateScale(local)
        return self

    def _stamps(self, dates: pd.DatetimeIndex) -> Stamps:
        if self._span is not None:
            dates = first_instants(dates.tz_localize(None).to_period(self._span))
        return self._clock(dates)

    def locate(self, labels: pd.Index, what: str) -> Floats:
        dates = self._read(labels, what)
        if (local := self._in_zone_of(dates)) is not self:
            return local.locate(dates, what)
        stamps = self._stamps(dates)
        positions = self._grid.place(stamps)
        if self._span is None or self._grid.edge is not Edge.FIRST or self._grid.step == 1:
            return positions
        # A Period has a known length, so a start in the gap between two Periods goes to the later one.
        return positions + (positions == self._grid.place(stamps - np.timedelta64(1, "us")))

    def guess_in_starts(self, starts: pd.Index, what: str) -> str | None:
        dates = self._read(starts, what)
        if (local := self._in_zone_of(dates)) is not self:
            return local.guess_in_starts(dates, what)
        stamps, grid = self._stamps(dates), self._grid
        if self._rival is not None and grid.between_labels(stamps).any() and self._rival.holds(dates).all():
            return (
                f"{what} is not written as the time column is, whose codes were read as {self.frequency} but could "
                f"also be {self._rival.frequency}. If they are, write the starts as such codes too."
            )
        if self._is_shifted and str(self._dates.tz) == "UTC":
            inside = (grid.stamps[0] <= stamps) & (stamps <= grid.stamps[-1])
            if len(doubtful := starts[inside & ~dates.isin(self._dates)]):
                return (
                    f"{what} has starts at no period's instant ({listing(doubtful, 3)}), and the periods begin at "
                    f"{self._dates[0].time()} UTC. Both were read by their date in UTC. If the days are local ones, "
                    "convert both columns with .dt.tz_convert(zone)."
                )
        if self._span is not None or not (between := grid.between_labels(stamps)).any():
            return None
        if grid.edge is Edge.UNKNOWN and not np.isnan(parse_numbers(starts)).all() and grid.frequency == "years":
            return None
        return self._guessed_edge(starts[between], stamps[between], what)

    def _guessed_edge(self, starts: pd.Index, stamps: Stamps, what: str) -> str | None:
        grid = self._grid
        opening = f"{what} has starts that fall between two labels of the time column: {listing(starts, 3)}."
        if grid.edge is Edge.UNKNOWN or grid.is_sparse:
            after = plain_text(pd.Timestamp(grid.stamps[np.searchsorted(grid.stamps, stamps[0])]))
            return (
                f"{opening} Each label was taken as the last day of its period, or as a snapshot, so the first of "
                f"those starts counts from {after}. If the labels are first days, the period before that is partly "
                "treated but serves as a control. Say which is meant: write each start as its period's label, or "
                "convert time with .dt.to_period(...)."
            )
        names_months = self._form.kind == "m" if isinstance(self._form, Code) else "%" in self._form
        if names_months and not self._names_days and grid.step > 1:
            return (
                f"{opening} Each label was taken as the first month of its period, which is then the first treated "
                "one. If only that month was observed, write each start as the first label after it."
            )
        return None
