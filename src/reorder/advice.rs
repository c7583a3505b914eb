//! Estimates from a plan alone what `reorder` would gain, so that `report` and `doctor` can say so
//! without opening the planned files.

use super::fitness;
use super::layout::{Piece, PieceInfo, Proposal};
use engine::replay::strategy;
use engine::settings::Settings;
use engine::store::{self, REGIONS, Regions};
use linux::Host;
use linux::files::lookup::Resolver;
use linux::mounts::volume::{Volume, Volumes};
use model::plan::Plan;
use model::plan::span::FileRole;
use model::units::{DiskAddr, Millis};
use std::path::Path;

/// None if no file system would gain enough, or if each shutdown sees to it already.
pub(crate) fn gain(root: &Path, plan: &Plan) -> Option<Millis> {
    let host = Host::open(root).ok()?;
    let (settings, _) = Settings::load_what_is_valid(&host.root);
    let volumes = Volumes::scan(&host).ok().filter(|_| !settings.reorder)?;
    let regions: Regions = store::load_or_default(&host.root, REGIONS);
    let gains =
        super::planned_volumes(&volumes, std::iter::once(plan)).into_iter().filter_map(|volume| {
            let method = fitness::check(&host, volume).ok()?;
            let file_system = Resolver::new(&host).file_system(volume).ok()?;
            let model = strategy::choose(volume, &settings, plan).model;
            let proposal = Proposal::by(method)(
                &pieces(plan, &volumes, volume),
                &regions,
                file_system,
                &model,
            );
            proposal.is_worthwhile().then(|| proposal.gain_s())
        });
    gains.reduce(|a, b| a + b).map(|seconds| Millis::from_f64(seconds * 1e3))
}

/// The planned pages on one file system, at the addresses that the plan has for them.
fn pieces(plan: &Plan, volumes: &Volumes, file_system: &Volume) -> Vec<Piece> {
    let (mut pieces, starts) = (Vec::new(), plan.phase_starts());
    for (index, file) in plan.files.iter().enumerate() {
        let is_here = volumes.holding(&file.path).is_some_and(|at| at.number == file_system.number);
        if !is_here || file.role == FileRole::Written {
            continue;
        }
        let (planned, extents) = (file.pages(), file.placement.iter().flat_map(|at| &at.extents));
        // Data that is stored in the inode has no address.
        for extent in extents.filter(|extent| extent.address != DiskAddr(0)) {
            pieces.extend(planned.within(extent.pages).map(|pages| Piece {
                pages,
                time: starts.since_boot(file.first_use(pages)),
                info: PieceInfo {
                    file: index,
                    address: extent.address_of(pages.start),
                    plan: 0,
                    is_movable: true,
                },
            }));
        }
    }
    pieces
}
