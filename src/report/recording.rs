//! What the report says of a boot that is still being recorded.

use super::summary::VerdictText;
use super::words::size;
use engine::session::Progress;
use model::history::verdict::VerdictKind;
use model::units::Millis;

impl VerdictText {
    /// Puts the boot that is under way first. `progress` is None if its recorder does not tell.
    pub(super) fn add_recording(&mut self, kind: VerdictKind, progress: Option<&Progress>) {
        let earlier =
            std::mem::replace(&mut self.headline, "This boot is still being recorded.".into());
        let mut lines = progress.map_or(vec!["Try again in a minute.".into()], describe);
        // Until there is a result, the other lines would only ask for the boot that is already
        // under way.
        if !matches!(kind, VerdictKind::NoData | VerdictKind::TooEarly) {
            lines.push(format!("Up to the last boot: {earlier}"));
            lines.extend(self.details.drain(..self.details_on_the_past));
        }
        self.details = lines;
    }
}

fn describe(progress: &Progress) -> Vec<String> {
    let loaded = match progress.planned_bytes {
        Some(planned) => {
            format!("Prefetch has loaded {} of {}.", size(progress.loaded_bytes), size(planned))
        }
        None => "It goes without prefetch, and gives a time to compare others with.".into(),
    };
    let when = match progress.ends_in_ms {
        Some(left) => format!("in about {}", roughly(left)),
        None => format!("once the system has settled, within {}", roughly(progress.limit_in_ms)),
    };
    vec![loaded, format!("The result is ready {when}; `bootprefetch finish` gets it now.")]
}

fn roughly(Millis(ms): Millis) -> String {
    match ms.div_ceil(1000).max(1) {
        seconds @ ..120 => format!("{seconds} s"),
        seconds => format!("{} minutes", seconds.div_ceil(60)),
    }
}
