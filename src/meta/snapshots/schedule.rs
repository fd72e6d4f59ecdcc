//! How many snapshots to keep of hours, days, weeks, months and years. All periods are in UTC.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::retention::{Timeline, last_unwatched_step};

const PERIODS: [&str; 5] = ["hourly", "daily", "weekly", "monthly", "yearly"];
const MAX_KEPT: u16 = 10_000;

/// A count for each of [`PERIODS`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<u16>", into = "Vec<u16>")]
pub struct Schedule([u16; 5]);

impl From<Vec<u16>> for Schedule {
    fn from(counts: Vec<u16>) -> Schedule {
        Schedule(std::array::from_fn(|tier| counts.get(tier).copied().unwrap_or(0)))
    }
}

/// Without years it is what the daemon of an earlier release takes.
impl From<Schedule> for Vec<u16> {
    fn from(Schedule(counts): Schedule) -> Vec<u16> {
        counts[..if counts[4] == 0 { 4 } else { 5 }].to_vec()
    }
}

/// The number of the hour, day, week, month or year that a time is in.
fn period(tier: usize, seconds: i64) -> i64 {
    let day = seconds.div_euclid(86_400);
    match tier {
        0 => seconds.div_euclid(3600),
        1 => day,
        // Day 0 was a Thursday, and weeks begin on Monday.
        2 => (day + 3).div_euclid(7),
        _ => {
            let time = jiff::Timestamp::from_second(seconds).unwrap_or_default();
            let date = jiff::tz::Offset::UTC.to_datetime(time);
            if tier == 3 { 12 * i64::from(date.year()) + i64::from(date.month()) } else { date.year().into() }
        }
    }
}

impl Schedule {
    pub fn of_parts([hourly, daily, weekly, monthly]: [u16; 4], yearly: u16) -> Schedule {
        Schedule([hourly, daily, weekly, monthly, yearly])
    }

    pub fn parts(self) -> ([u16; 4], u16) {
        let [shorter @ .., yearly] = self.0;
        (shorter, yearly)
    }

    pub fn is_off(&self) -> bool {
        *self == Schedule::default()
    }

    /// The number of the shortest period in use that a time is in. Each gets one snapshot.
    pub fn slot(&self, seconds: i64) -> Option<i64> {
        Some(period(self.0.iter().position(|&count| count > 0)?, seconds))
    }

    /// Which of the snapshots made at `times`, in that order, stay: the last of each of the latest periods that have any.
    /// The clock was set, or not watched, before the one at `after_jump`.
    pub fn keeps(&self, times: &[i64], after_jump: Option<usize>) -> Vec<bool> {
        let mut kept = vec![self.is_off(); times.len()];
        for (tier, &count) in self.0.iter().enumerate().filter(|tier| *tier.1 > 0) {
            let periods: Vec<i64> = times.iter().map(|&time| period(tier, time)).collect();
            let doubted = after_jump.and_then(|first| last_unwatched_step(&periods, first));
            Timeline::new(times, doubted).keep(&periods, count.into(), &mut kept);
        }
        kept
    }

    /// Those that stay whatever a source has forged, of snapshots with the dates that it claims and the times of their arrival.
    ///
    /// Periods pass only as later ones arrive. The first of each stays too, since a flood can only replace the last.
    pub fn keeps_against_forgery(&self, times: &[(i64, i64)]) -> Vec<bool> {
        let mut kept = vec![false; times.len()];
        for (tier, &count) in self.0.iter().enumerate().filter(|tier| *tier.1 > 0) {
            let periods =
                Vec::from_iter(times.iter().map(|time| (period(tier, time.0), period(tier, time.1))));
            let (mut end, mut passed) = (times.len(), 0);
            for run in periods.chunk_by(|a, b| a == b).rev() {
                passed += usize::from(periods.get(end).is_some_and(|next| next.1 > run[0].1));
                if passed >= count.into() {
                    break;
                }
                (kept[end - run.len()], kept[end - 1]) = (true, true);
                end -= run.len();
            }
        }
        kept
    }
}

impl FromStr for Schedule {
    type Err = String;

    fn from_str(typed: &str) -> Result<Schedule, String> {
        let typed = typed.trim().to_ascii_lowercase();
        if typed == "off" {
            return Ok(Schedule::default());
        }
        let refusal =
            |why: String| format!("{why}; write off, or counts such as hourly:24,daily:7,weekly:4,monthly:6");
        let mut counts = [None; PERIODS.len()];
        for part in typed.trim_end_matches(',').split(',') {
            let (name, count) = part.split_once([':', '=']).unwrap_or((part, ""));
            let Some(tier) = PERIODS.iter().position(|known| *known == name.trim()) else {
                return Err(refusal(format!("{:?} is not a period", name.trim())));
            };
            let Some(count) = count.trim().parse().ok().filter(|&count| count <= MAX_KEPT) else {
                return Err(refusal(format!("{} needs a count from 0 to {MAX_KEPT}", PERIODS[tier])));
            };
            if counts[tier].replace(count).is_some() {
                return Err(refusal(format!("{} is given twice", PERIODS[tier])));
            }
        }
        Ok(Schedule(counts.map(Option::unwrap_or_default)))
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let used = PERIODS.iter().zip(self.0).filter(|entry| entry.1 > 0);
        let parts: Vec<String> = used.map(|(name, count)| format!("{name}:{count}")).collect();
        f.pad(&if self.is_off() { "off".to_owned() } else { parts.join(",") })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_schedule_is_read_as_people_type_it() {
        for typed in ["hourly:24,daily:7", " Daily: 7, HOURLY=24,\r\n", "hourly:24,daily:7,weekly:0"] {
            assert_eq!(typed.parse::<Schedule>().unwrap().to_string(), "hourly:24,daily:7");
        }
        assert!("Off".parse::<Schedule>().unwrap().is_off());
        for typed in ["", "hourly", "hourly:-1", "hourly:10001", "nightly:1", "daily:1,daily:2", "24"] {
            assert!(typed.parse::<Schedule>().is_err(), "{typed}");
        }
    }

    #[test]
    fn the_last_of_each_period_stays_however_long_ago_that_was() {
        let kept = |schedule: &str, times: &[&str]| {
            let seconds = |time: &&str| format!("{time}:00Z").parse::<jiff::Timestamp>().unwrap().as_second();
            let kept = schedule
                .parse::<Schedule>()
                .unwrap()
                .keeps(&times.iter().map(seconds).collect::<Vec<_>>(), None);
            (0..times.len()).filter(|&index| kept[index]).collect::<Vec<_>>()
        };
        // The second is a Sunday, and the third a Monday.
        let times = [
            "2026-05-30T10:00",
            "2026-05-31T23:00",
            "2026-06-01T00:00",
            "2026-06-01T05:00",
            "2026-06-09T05:00",
            "2026-07-01T01:00",
            "2026-07-01T02:00",
            "2026-07-01T02:30",
        ];
        assert_eq!(kept("hourly:2", &times), [5, 7]);
        assert_eq!(kept("daily:3", &times), [3, 4, 7]);
        assert_eq!(kept("weekly:9", &times), [1, 3, 4, 7]);
        assert_eq!(kept("hourly:2,monthly:3", &times), [1, 4, 5, 7]);
        assert_eq!(kept("off", &times).len(), times.len());
        // Years later the clock may as well be wrong, so only what has passed since counts.
        let late = [&times[..5], &["2029-01-01T01:00", "2029-01-01T02:00", "2029-01-02T02:30"]].concat();
        assert_eq!(kept("hourly:2", &late), [6, 7]);
        assert_eq!(kept("daily:3", &late), [3, 4, 6, 7]);
    }

    #[test]
    fn no_flood_of_snapshots_with_any_dates_lets_an_old_one_expire_early() {
        let (schedule, day) = ("daily:7,monthly:3".parse::<Schedule>().unwrap(), 86_400);
        let honest = Vec::from_iter((20_000..20_100).map(|days| (days * day + 100, days * day + 200)));
        let due = schedule.keeps_against_forgery(&honest);
        assert!((7..14).contains(&due.iter().filter(|&&stays| stays).count()));
        let mut rng = fastrand::Rng::with_seed(1);
        for reach in [1, day, 40 * day, 5000 * day] {
            let now = honest[99].1;
            let flood =
                (0..2000).map(|index| (now + rng.i64(-reach..=reach) + index * reach / 10, now + index));
            let kept =
                schedule.keeps_against_forgery(&honest.iter().copied().chain(flood).collect::<Vec<_>>());
            assert!(due.iter().zip(&kept).all(|(due, kept)| !due || *kept), "dates within {reach} s");
        }
    }
}
