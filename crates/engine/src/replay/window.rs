//! The window says how much reading may be under way at once, in seconds of the disk's time.
//!
//! A large window keeps the disk busy and lets neighbours merge into large requests. But a read
//! that the boot makes itself has to wait behind all of ours. So the window starts small, doubles
//! each time that a whole window has arrived in good time, and shrinks when reads begin to queue.

use model::plan::cost::Model;

/// Who else needs the disk just now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Contention {
    /// The boot is held, or there is none.
    None,
    BootRunning,
    /// The boot has just had to wait for a read, which is most often one of ours.
    BootWaiting,
    /// We are loading on a guess, so every other read comes first.
    OthersFirst,
}

pub(crate) struct Window {
    model: Model,
    limit_s: f64,
    /// The quickest answer so far. It corrects a model that was only assumed.
    quickest_s: f64,
}

impl Window {
    pub fn new(model: &Model) -> Self {
        Self { model: *model, limit_s: Self::floor_s(model), quickest_s: f64::INFINITY }
    }

    pub(crate) fn limit_s(&self) -> f64 {
        self.limit_s
    }

    /// Infinite until a read has arrived.
    pub(crate) fn quickest_s(&self) -> f64 {
        self.quickest_s
    }

    /// Takes in a read that cost `cost_s` by the model and arrived `delay_s` after it was started.
    pub fn arrived(&mut self, cost_s: f64, delay_s: f64, contention: Contention) {
        self.quickest_s = self.quickest_s.min(delay_s);
        // How long a read may wait in the queue. The shorter the window, the smaller the requests
        // that neighbours merge into.
        let queueing_s = match contention {
            Contention::None => 0.2,
            Contention::BootRunning => 0.08,
            Contention::BootWaiting => 0.04,
            Contention::OthersFirst => 0.01,
        };
        // A spinning disk needs a full queue to choose its nearest request from.
        let queueing_s = if self.model.seeks() { 8.0 * queueing_s } else { queueing_s };
        let tolerated_s = queueing_s + 2.0 * self.quickest_s.max(self.model.latency_s);
        self.limit_s += if delay_s < tolerated_s { cost_s } else { -cost_s / 2.0 };
        self.limit_s = self.limit_s.min(tolerated_s).max(Self::floor_s(&self.model));
    }

    /// The smallest window. It keeps the disk busy while an answer travels to us.
    fn floor_s(model: &Model) -> f64 {
        (2.0 * model.latency_s).max(4e-3)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use model::plan::cost::Class;

    /// The limit at which a device with no queue settles: each read waits for those before it.
    fn settled_s(contention: Contention) -> f64 {
        let mut window = Window::new(&Model::typical(Class::Flash));
        window.arrived(1e-3, 1e-3, contention);
        (0..2000).for_each(|_| window.arrived(1e-3, window.limit_s(), contention));
        window.limit_s()
    }

    #[test]
    fn it_doubles_with_each_window_that_arrives_in_good_time() {
        let mut window = Window::new(&Model::typical(Class::Flash));
        assert_eq!(window.limit_s(), 4e-3);
        (0..4).for_each(|_| window.arrived(1e-3, 1e-3, Contention::BootRunning));
        assert!((window.limit_s() - 8e-3).abs() < 1e-9);
    }

    #[test]
    fn it_stops_growing_where_reads_queue_and_leaves_room_for_others() {
        assert!((0.19..0.21).contains(&settled_s(Contention::None)));
        assert!((0.08..0.09).contains(&settled_s(Contention::BootRunning)));
        assert!((0.04..0.05).contains(&settled_s(Contention::BootWaiting)));
        assert!((0.01..0.015).contains(&settled_s(Contention::OthersFirst)));
    }
}
