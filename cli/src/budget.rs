//! The time that `--budget` allows.

use std::time::{Duration, Instant};

pub fn parse_time(text: &str) -> Result<Duration, &'static str> {
    let units = [("ms", 0.001), ("s", 1.0), ("m", 60.0), ("h", 3600.0), ("", 1.0)];
    let seconds = units
        .iter()
        .find_map(|(unit, seconds)| Some(text.strip_suffix(unit)?.parse::<f64>().ok()? * seconds));
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
        .ok_or("expected a time such as 30, 30s or 2m")
}

pub fn deadline_after(budget: Duration) -> Instant {
    const FOR_EVER: Duration = Duration::from_secs(1 << 30);
    Instant::now() + budget.min(FOR_EVER)
}
