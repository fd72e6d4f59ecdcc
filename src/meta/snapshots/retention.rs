//! Which snapshots a schedule keeps, when the clock that dated them may have been wrong.
//!
//! A snapshot goes once enough later periods have *surely* had one. Snapshots are in their true order, so a
//! time that goes back shows that one side is misdated, though not which. Two things stay sure all the same:
//!
//! - Between two such steps, the clock counted real time, whatever its offset.
//! - Of the dates that lie together with most others, those that none contradicts are as good as each other.

const DAY: i64 = 86_400;
/// A step of this many seconds is as likely another clock as a pause, and counts for nothing.
pub const LEAP: i64 = 200 * DAY;
/// The last step that is longer counts for nothing yet, since the clock may still turn out to be ahead.
const LONG_PAUSE: i64 = 35 * DAY;

/// From the snapshot before to one.
#[derive(Clone, Copy, PartialEq, Eq)]
enum RetentionStep {
    Forward,
    Doubted,
    Leap,
    Back,
}

struct Dated {
    step: RetentionStep,
    /// Numbers the sets of dates that no leap divides.
    era: usize,
    /// Whether no earlier one of its era has a later date, and no later one an earlier.
    is_in_order: bool,
}

pub(super) struct Timeline {
    snapshots: Vec<Dated>,
    /// The era with more snapshots than any other, which is then taken for that of the right clock.
    main_era: Option<usize>,
}

/// The snapshot at which a clock may have jumped ahead, if it has been watched only from the one at `first` on.
/// One that has been ahead for several boots jumped at an earlier one, and then skipped a period.
pub(super) fn last_unwatched_step(periods: &[i64], first: usize) -> Option<usize> {
    let is_suspect = |&index: &usize| periods[index] - periods[index - 1] > i64::from(index != first);
    (1..periods.len().min(first + 1)).rfind(is_suspect)
}

fn steps(times: &[i64], after_jump: Option<usize>) -> Vec<RetentionStep> {
    let gap = |index: usize| times[index].saturating_sub(times[index.saturating_sub(1)]);
    let after_pause = (0..times.len()).rfind(|&index| (LONG_PAUSE..=LEAP).contains(&gap(index)));
    let step = |index: usize| match gap(index) {
        ..0 => RetentionStep::Back,
        gap if gap > LEAP => RetentionStep::Leap,
        _ if [after_jump, after_pause].contains(&Some(index)) => RetentionStep::Doubted,
        _ => RetentionStep::Forward,
    };
    (0..times.len()).map(step).collect()
}

impl Timeline {
    pub fn new(times: &[i64], after_jump: Option<usize>) -> Timeline {
        let dated = |step| Dated { step, era: 0, is_in_order: true };
        let mut snapshots: Vec<Dated> = steps(times, after_jump).into_iter().map(dated).collect();
        let mut by_date: Vec<usize> = (0..times.len()).collect();
        by_date.sort_by_key(|&index| times[index]);
        let eras: Vec<&[usize]> =
            by_date.chunk_by(|&a, &b| times[b].saturating_sub(times[a]) <= LEAP).collect();
        for (era, members) in eras.iter().enumerate() {
            let (mut newest, mut oldest) = (0, usize::MAX);
            for (&early, &late) in members.iter().zip(members.iter().rev()) {
                newest = newest.max(early);
                oldest = oldest.min(late);
                snapshots[early].era = era;
                snapshots[early].is_in_order &= early == newest;
                snapshots[late].is_in_order &= late == oldest;
            }
        }
        let most = eras.iter().map(|era| era.len()).max();
        let largest: Vec<usize> = (0..eras.len()).filter(|&era| Some(eras[era].len()) == most).collect();
        let main_era = if let [era] = largest[..] { Some(era) } else { None };
        Timeline { snapshots, main_era }
    }

    fn step_after(&self, index: usize) -> Option<RetentionStep> {
        self.snapshots.get(index + 1).map(|next| next.step)
    }

    /// For each snapshot, the later periods that the clock has counted between its steps.
    fn passed_in_runs(&self, periods: &[i64]) -> Vec<usize> {
        let mut passed = vec![0; periods.len()];
        let (mut end, mut later) = (periods.len(), 0);
        let begins_run = |&index: &usize| {
            index == 0 || matches!(self.snapshots[index].step, RetentionStep::Back | RetentionStep::Leap)
        };
        for start in (0..periods.len()).rev().filter(begins_run) {
            // A clock that goes back has jumped forward before, or will.
            let ends = [Some(self.snapshots[start].step), self.step_after(end - 1)];
            let jumps = ends.into_iter().filter(|&step| step == Some(RetentionStep::Back)).count();
            let mut count = 0usize;
            for index in (start..end).rev() {
                count += usize::from(
                    self.step_after(index) == Some(RetentionStep::Forward)
                        && periods[index] != periods[index + 1],
                );
                passed[index] = later + count.saturating_sub(jumps);
            }
            (end, later) = (start, passed[start]);
        }
        passed
    }

    /// The same by the dates of the main era that are in order.
    fn passed_in_main_era(&self, periods: &[i64]) -> Vec<usize> {
        // The period that was seen last, and how many follow that.
        let (mut next, mut count) = (None, 0);
        let mut passed = vec![0; periods.len()];
        for (index, snapshot) in self.snapshots.iter().enumerate().rev() {
            if Some(snapshot.era) == self.main_era {
                if snapshot.is_in_order {
                    count +=
                        usize::from(next.replace(periods[index]).is_some_and(|next| next != periods[index]));
                }
                if snapshot.step == RetentionStep::Doubted {
                    next = None;
                }
            }
            passed[index] = count;
        }
        passed
    }

    /// Marks those that may be the last of one of the latest `count` of their `periods`.
    pub fn keep(&self, periods: &[i64], count: usize, kept: &mut [bool]) {
        let passed = self.passed_in_runs(periods).into_iter().zip(self.passed_in_main_era(periods));
        let is_recent: Vec<bool> = passed.map(|(in_runs, in_era)| in_runs.max(in_era) < count).collect();
        for index in 0..periods.len() {
            // Both sides of a step back stay together, or nothing would show that there was one.
            kept[index] |= match self.step_after(index) {
                None => true,
                Some(RetentionStep::Back) => is_recent[index] || is_recent[index + 1],
                Some(_) if self.snapshots[index].step == RetentionStep::Back => is_recent[index],
                Some(_) => is_recent[index] && periods[index] != periods[index + 1],
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::DAY;
    use crate::meta::snapshots::Schedule;

    const START: i64 = 1_780_000_000;

    /// Snapshots, each with its true time and its date, that are thinned after each new one.
    struct RetentionPool {
        schedule: Schedule,
        taken: Vec<i64>,
        alive: Vec<(i64, i64)>,
        /// The true time of the last jump.
        jumped: i64,
    }

    impl RetentionPool {
        fn take(&mut self, truth: i64, date: i64) {
            self.taken.push(truth);
            self.alive.push((truth, date));
            let dates: Vec<i64> = self.alive.iter().map(|one| one.1).collect();
            let after_jump = self.alive.iter().position(|one| one.0 >= self.jumped);
            let mut kept = self.schedule.keeps(&dates, after_jump).into_iter();
            self.alive.retain(|_| kept.next().unwrap());
            for (truth, is_due) in self.taken.iter().zip(self.schedule.keeps(&self.taken, None)) {
                assert!(
                    !is_due || self.alive.iter().any(|one| one.0 == *truth),
                    "{truth} is gone: {:?}",
                    self.alive
                );
            }
        }
    }

    #[test]
    fn wrong_boots_cost_no_snapshot_that_the_right_clock_keeps_and_leave_no_pile_for_good() {
        for seed in 0..150 {
            let mut rng = Rng::with_seed(seed);
            let schedule = ["hourly:4,daily:3,monthly:6", "daily:5", "hourly:3,weekly:4"][seed as usize % 3];
            let mut pool = RetentionPool {
                schedule: schedule.parse().unwrap(),
                taken: Vec::new(),
                alive: Vec::new(),
                jumped: 0,
            };
            let mut now = START;
            let mut work = |pool: &mut RetentionPool, now: &mut i64, count: usize, longest: i64| {
                for _ in 0..count {
                    *now += rng.i64(3600..longest);
                    pool.take(*now, *now);
                }
            };
            work(&mut pool, &mut now, 30, 20 * DAY);
            let mut clocks = Rng::with_seed(!seed);
            for boot in 0..12 {
                now += clocks.i64(3600..2 * DAY);
                let date = match seed / 3 % 5 {
                    0 => 946_684_800,
                    1 => 946_684_800 + boot * 31 * DAY,
                    2 => now + (5 + boot) * 365 * DAY,
                    3 => now + 90 * DAY,
                    _ => now - 90 * DAY,
                };
                pool.jumped = now;
                pool.take(now, date);
                pool.jumped = now + 1;
                work(&mut pool, &mut now, 2, 7200);
            }
            work(&mut pool, &mut now, 90, 8 * DAY);
            assert!(
                pool.alive.len() <= 14 && pool.alive.iter().all(|one| one.0 == one.1),
                "seed {seed}: {:?}",
                pool.alive
            );
        }
    }

    #[test]
    fn a_clock_that_stays_ahead_for_many_boots_costs_no_snapshot() {
        let mut pool = RetentionPool {
            schedule: "daily:5".parse().unwrap(),
            taken: Vec::new(),
            alive: Vec::new(),
            jumped: 0,
        };
        let today = (START / DAY + 4) * DAY;
        (0..5).rev().for_each(|days| pool.take(today - days * DAY, today - days * DAY));
        for boot in 1..20 {
            pool.jumped = today + boot * 5 * 3600;
            pool.take(pool.jumped, pool.jumped + 10 * DAY);
        }
    }

    #[test]
    fn a_clock_that_begins_at_the_same_time_at_every_boot_keeps_the_last_of_each() {
        let schedule = "hourly:4,daily:7".parse().unwrap();
        let mut pool = RetentionPool { schedule, taken: Vec::new(), alive: Vec::new(), jumped: 0 };
        for day in 0..9 {
            let boot = START / DAY * DAY + day * DAY;
            pool.jumped = boot;
            (0..3 + day).for_each(|hour| pool.take(boot + hour * 3600, 946_684_800 + hour * 3600));
        }
        assert!(pool.alive.len() <= 2 * 9 + 4);
    }
}
