//! Chooses how to replay a volume's disk. A setting counts first, then a measurement, and then a
//! guess from sysfs.

use crate::settings::Settings;
use linux::mounts::volume::Volume;
use linux::storage::disk::Disks;
use model::plan::cost::{Basis, Class, Model, Strategy, Wait};
use model::plan::{Plan, ReplayMode};

pub fn choose(volume: &Volume, settings: &Settings, plan: &Plan) -> Strategy {
    let disks = volume.disks();
    let identity = disks.map(Disks::identity);
    let known = plan.disks.iter().find(|known| Some(&known.identity) == identity.as_ref());
    let (model, basis) = match (settings.device(&volume.point), known.map(|known| known.model)) {
        (Some(class), Some(measured)) if measured.class == class => (measured, Basis::Setting),
        (Some(class), _) => (Model::typical(class), Basis::Setting),
        (None, Some(measured)) => (measured, Basis::Measured),
        (None, None) => {
            let diskless = if volume.is_remote { Class::Network } else { Class::Flash };
            (Model::typical(disks.map_or(diskless, Disks::assumed_class)), Basis::Assumed)
        }
    };
    let wait = match settings.wait(&volume.point) {
        Wait::Auto if plan.next_run.mode == ReplayMode::NoWait => Wait::Never,
        set => set,
    };
    Strategy { model, basis, wait }
}
