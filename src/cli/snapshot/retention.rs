//! Which snapshots a set of rules keeps.
//!
//! The rules count as borg's do: a snapshot that an earlier rule keeps does not use up a later one.
//! restic lets it, so for the same rules it keeps some of these snapshots, and no others.

use std::fmt;

use chrono::{Datelike, NaiveDate};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    Last,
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
}

impl Rule {
    fn same_period(self, a: NaiveDate, b: NaiveDate) -> bool {
        match self {
            Self::Last => false,
            Self::Daily => a == b,
            Self::Weekly => a.iso_week() == b.iso_week(),
            Self::Monthly => (a.year(), a.month()) == (b.year(), b.month()),
            Self::Yearly => a.year() == b.year(),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Last => "last",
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
        }
    }
}

/// For each snapshot, why it is kept; `None` if it is not. `rules` go from the shortest period to the longest.
///
/// `days` has the local date of each, in the order they were taken. That order says which is newer,
/// so a clock that was set back cannot cost the latest snapshot.
pub fn apply(rules: &[(Rule, usize)], days: &[NaiveDate]) -> Vec<Option<Reason>> {
    let mut reasons = vec![None; days.len()];
    for &(rule, wanted) in rules {
        let mut kept = 0;
        for (position, day) in days.iter().enumerate().rev() {
            let ends_period = days.get(position + 1).is_none_or(|next| !rule.same_period(*day, *next));
            if kept < wanted && ends_period && reasons[position].is_none() {
                kept += 1;
                reasons[position] = Some(Reason::Counted(rule, kept));
            }
        }
        if kept < wanted
            && let Some(oldest) = reasons.first_mut()
        {
            oldest.get_or_insert(Reason::Oldest(rule));
        }
    }
    reasons
}

#[cfg(test)]
mod tests {
    use chrono::Days;

    use super::Rule::*;
    use super::*;

    fn dates(text: &str) -> Vec<NaiveDate> {
        text.split_whitespace().map(|date| date.parse().unwrap()).collect()
    }

    fn verdicts(rules: &[(Rule, usize)], days: &str) -> Vec<String> {
        let word = |reason: Option<Reason>| reason.map_or("-".into(), |it| it.to_string());
        apply(rules, &dates(days)).into_iter().map(word).collect()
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
                day = day + Days::new(random.u64(..longest_gap));
                days.push(day);
            }
            let rules = [Last, Daily, Weekly, Monthly, Yearly].map(|rule| (rule, random.usize(..5)));
            let together = apply(&rules, &days);
            for rule in rules {
                let alone = apply(&[rule], &days);
                assert!(alone.iter().zip(&together).all(|(alone, all)| alone.is_none() || all.is_some()));
            }
            let left: Vec<NaiveDate> =
                days.iter().zip(&together).filter_map(|(day, why)| why.map(|_| *day)).collect();
            assert!(apply(&rules, &left).iter().all(Option::is_some), "{rules:?} on {days:?}");
        }
    }
}
