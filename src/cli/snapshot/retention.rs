//! Which snapshots a set of rules keeps.
//!
//! The rules count as borg's do: a snapshot that an earlier rule keeps does not use up a later one.
//! restic lets it, so for the same rules it keeps some of these snapshots, and no others.

use std::collections::HashSet;
use std::fmt;
use std::time::Duration;

use chrono::{DateTime, Datelike, FixedOffset, Timelike};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    Last,
    Hourly,
    Daily,
    Weekly,
    Monthly,
    Yearly,
}

/// Why a snapshot is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// It is the rule's first, second, and so on.
    Counted(Rule, usize),
    /// The rule found too few periods, and none of its snapshots reaches back as far.
    Oldest(Rule),
    Within,
    /// No rule keeps it, but it was taken last.
    Latest,
    Held,
}

pub struct Policy<'a> {
    pub within: Option<Duration>,
    /// From the shortest period to the longest.
    pub rules: &'a [(Rule, usize)],
    /// In seconds since 1970.
    pub now: i64,
}

#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    /// In local time.
    pub created: DateTime<FixedOffset>,
    pub is_backdated: bool,
    pub is_held: bool,
}

impl Rule {
    /// The same for all times of one period. The hour that comes twice in autumn is two.
    fn period(self, time: DateTime<FixedOffset>) -> Option<(i32, u32, i32)> {
        match self {
            Self::Last => None,
            Self::Hourly => Some((time.num_days_from_ce(), time.hour(), time.offset().local_minus_utc())),
            Self::Daily => Some((time.year(), time.ordinal(), 0)),
            Self::Weekly => Some((time.iso_week().year(), time.iso_week().week(), 0)),
            Self::Monthly => Some((time.year(), time.month(), 0)),
            Self::Yearly => Some((time.year(), 0, 0)),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Last => "last",
            Self::Hourly => "hourly",
            Self::Daily => "daily",
            Self::Weekly => "weekly",
            Self::Monthly => "monthly",
            Self::Yearly => "yearly",
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Counted(rule, number) => write!(out, "{} {number}", rule.name()),
            Self::Oldest(rule) => write!(out, "{} oldest", rule.name()),
            Self::Within => out.write_str("within"),
            Self::Latest => out.write_str("taken last"),
            Self::Held => out.write_str("held"),
        }
    }
}

/// The places of the snapshots, from the newest to the oldest. The order in which they were taken says which is newer,
/// since the clock may have been wrong. Only one that the user has given a time in the past goes by that.
fn newest_first(snapshots: &[Candidate]) -> Vec<usize> {
    let mut latest = i64::MIN;
    let mut order = Vec::from_iter(snapshots.iter().enumerate().map(|(place, it)| {
        let time = it.created.timestamp();
        latest = latest.max(time);
        (if it.is_backdated { time } else { latest }, place)
    }));
    order.sort_unstable();
    order.into_iter().rev().map(|(_, place)| place).collect()
}

/// For each snapshot, in the order in which they were taken, why it is kept; `None` if it is not.
pub fn apply(policy: &Policy<'_>, snapshots: &[Candidate]) -> Vec<Option<Reason>> {
    let order = newest_first(snapshots);
    // Not from now, or a machine whose backups have stopped would lose them all.
    let mut times = order.iter().map(|place| snapshots[*place].created.timestamp());
    let end = times.find(|time| *time <= policy.now).unwrap_or(policy.now);
    let start = policy.within.map(|within| end.saturating_sub_unsigned(within.as_secs()));
    let is_within = |it: &Candidate| start.is_some_and(|start| it.created.timestamp() >= start);
    let mut reasons = Vec::from_iter(snapshots.iter().map(|it| is_within(it).then_some(Reason::Within)));
    for &(rule, wanted) in policy.rules {
        let (mut kept, mut seen) = (0, HashSet::new());
        for &place in &order {
            let is_newest_of_period =
                rule.period(snapshots[place].created).is_none_or(|period| seen.insert(period));
            if kept < wanted && is_newest_of_period && reasons[place].is_none() {
                kept += 1;
                reasons[place] = Some(Reason::Counted(rule, kept));
            }
        }
        if let Some(oldest) = order.last().filter(|_| kept < wanted) {
            reasons[*oldest].get_or_insert(Reason::Oldest(rule));
        }
    }
    for (reason, _) in reasons.iter_mut().zip(snapshots).filter(|(_, it)| it.is_held) {
        reason.get_or_insert(Reason::Held);
    }
    reasons.last_mut().map(|last| last.get_or_insert(Reason::Latest));
    reasons
}

#[cfg(test)]
mod tests {
    use chrono::Days;

    use super::Rule::*;
    use super::*;

    /// Each is a date or a time, after a `<` if it is backdated and a `!` if it is held.
    fn dates(text: &str) -> Vec<Candidate> {
        let candidate = |word: &str| {
            let time = word.trim_start_matches(['<', '!']);
            let created = time.parse().or_else(|_| format!("{time}T12:00:00Z").parse()).unwrap();
            Candidate { created, is_backdated: word.contains('<'), is_held: word.contains('!') }
        };
        text.split_whitespace().map(candidate).collect()
    }

    fn apply(rules: &[(Rule, usize)], snapshots: &[Candidate]) -> Vec<Option<Reason>> {
        super::apply(&Policy { within: None, rules, now: 0 }, snapshots)
    }

    fn words(reasons: Vec<Option<Reason>>) -> Vec<String> {
        reasons.into_iter().map(|reason| reason.map_or("-".into(), |it| it.to_string())).collect()
    }

    fn verdicts(rules: &[(Rule, usize)], days: &str) -> Vec<String> {
        words(apply(rules, &dates(days)))
    }

    #[test]
    fn a_period_counts_once_however_the_clock_has_jumped() {
        let days = "2023-12-31 2024-12-31 2025-03-01 1970-01-02 2025-03-03";
        assert_eq!(verdicts(&[(Yearly, 4)], days), ["yearly 4", "yearly 3", "-", "yearly 2", "yearly 1"]);
    }

    #[test]
    fn history_that_is_brought_over_later_does_not_push_out_the_recent() {
        let days = "2025-06-01 2025-06-02 <2020-01-01 <2020-01-02 <2020-01-03";
        assert_eq!(verdicts(&[(Daily, 2)], days), ["daily 2", "daily 1", "-", "-", "taken last"]);
    }

    #[test]
    fn the_hour_that_comes_twice_is_two_and_a_hold_uses_up_no_rule() {
        let times =
            "!2025-01-01 2025-10-26T02:10:00+02:00 2025-10-26T02:50:00+02:00 2025-10-26T02:10:00+01:00";
        assert_eq!(verdicts(&[(Hourly, 2)], times), ["held", "-", "hourly 2", "hourly 1"]);
    }

    #[test]
    fn a_span_of_time_ends_at_the_newest_snapshot_that_is_not_in_the_future() {
        let within = |days: &str, now: &str| {
            let (within, now) = (Some(Duration::from_hours(48)), dates(now)[0].created.timestamp());
            words(super::apply(&Policy { within, rules: &[], now }, &dates(days)))
        };
        assert_eq!(within("2025-01-01 2025-01-02 2025-01-04", "2026-01-01"), ["-", "within", "within"]);
        assert_eq!(within("2024-12-01 2025-01-02 2099-01-01", "2025-06-01"), ["-", "within", "within"]);
    }

    #[test]
    fn the_newest_of_a_period_stays_and_empty_periods_do_not_count() {
        let days = "2025-01-01 2025-03-05 2025-03-05 2025-09-09 2025-09-09";
        assert_eq!(verdicts(&[(Daily, 2)], days), ["-", "-", "daily 2", "-", "daily 1"]);
        assert_eq!(verdicts(&[(Last, 2)], days), ["-", "-", "-", "last 2", "last 1"]);
    }

    #[test]
    fn a_week_runs_from_monday_to_sunday_even_into_a_new_year() {
        let days = "2024-12-28 2024-12-29 2024-12-30 2025-01-05 2025-01-06";
        assert_eq!(verdicts(&[(Weekly, 3)], days), ["-", "weekly 3", "-", "weekly 2", "weekly 1"]);
    }

    #[test]
    fn the_same_month_or_week_of_another_year_is_another_period() {
        assert_eq!(verdicts(&[(Monthly, 2)], "2024-05-15 2025-05-15"), ["monthly 2", "monthly 1"]);
        assert_eq!(verdicts(&[(Weekly, 2)], "2024-05-15 2025-05-15"), ["weekly 2", "weekly 1"]);
    }

    #[test]
    fn what_an_earlier_rule_keeps_does_not_use_up_a_later_one() {
        let days = "2023-06-01 2024-06-01 2025-04-01 2025-05-01 2025-06-01";
        assert_eq!(
            verdicts(&[(Daily, 1), (Monthly, 1), (Yearly, 1)], days),
            ["-", "yearly 1", "-", "monthly 1", "daily 1"]
        );
    }

    #[test]
    fn a_rule_that_falls_short_keeps_the_oldest() {
        let days = "2025-01-01 2025-01-02 2025-01-03";
        assert_eq!(verdicts(&[(Yearly, 2)], days), ["yearly oldest", "-", "yearly 1"]);
        assert_eq!(verdicts(&[(Daily, 0), (Yearly, 1)], days), ["-", "-", "yearly 1"]);
        assert!(verdicts(&[(Yearly, 2)], "").is_empty());
    }

    #[test]
    fn a_clock_that_was_set_back_does_not_cost_the_latest() {
        assert_eq!(verdicts(&[(Daily, 1)], "2025-01-01 1970-01-01"), ["-", "daily 1"]);
    }

    #[test]
    fn rules_keep_together_what_each_keeps_alone_and_a_second_pruning_deletes_nothing() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let (mut day, mut days) = (dates("2024-12-01")[0], Vec::new());
            for _ in 0..random.usize(1..60) {
                let longest_gap = [1, 3, 20, 200][random.usize(..4)];
                day.created = day.created + Days::new(random.u64(..longest_gap));
                days.push(day);
            }
            let rules = [Last, Hourly, Daily, Weekly, Monthly, Yearly].map(|rule| (rule, random.usize(..5)));
            let together = apply(&rules, &days);
            for rule in rules {
                let alone = apply(&[rule], &days);
                assert!(alone.iter().zip(&together).all(|(alone, all)| alone.is_none() || all.is_some()));
            }
            let left: Vec<Candidate> =
                days.iter().zip(&together).filter_map(|(day, why)| why.map(|_| *day)).collect();
            assert!(apply(&rules, &left).iter().all(Option::is_some), "{rules:?} on {days:?}");
        }
    }
}
