//! Decides when a disk is measured, and where its test reads are made.

use linux::Host;
use linux::logging::OrLog;
use linux::mounts::volume::{Volume, Volumes};
use linux::storage::disk::{Counters, Disks};
use linux::storage::measure::{TestArea, wait_until_quiet};
use model::history::{DiskOutcome, Outcome};
use model::plan::Plan;
use model::plan::cost::{KnownDisk, Model, TYPICAL_READ};
use model::plan::path::FilePath;
use model::units::{Bytes, DiskAddr};
use rustix::fs::OFlags;
use std::collections::BTreeMap;

/// A disk with less than this planned on it is not worth the test reads.
const MIN_PLANNED: Bytes = Bytes::mib(1);
/// With fewer planned addresses than this, the test reads are spread over the whole device.
const MIN_ADDRESSES: usize = 64;
const BOOTS_PER_MEASUREMENT: u64 = 16;
const MAX_KNOWN_DISKS: usize = 32;

/// Measures each of the plan's disks that is not `known` yet. After a `boot`, also those that no
/// longer behave as they did.
pub(crate) fn update_models(
    known: &mut Vec<KnownDisk>,
    host: &Host,
    volumes: &Volumes,
    plan: &Plan,
    boot: Option<&Outcome>,
) {
    let mut done = Vec::new();
    for volume in volumes.iter() {
        let Some(disks) = volume.disks().filter(|disks| !done.contains(disks)) else { continue };
        let old = model_of(known, disks);
        if old.is_some() && boot.is_none() {
            continue;
        }
        let Some(area) = test_area(host, volumes, volume, plan) else { continue };
        done.push(disks);
        if let Some(model) = new_model(host, disks, &area, old.zip(boot)) {
            log::debug!("{} measures as {model:?}", disks.name());
            let identity = disks.identity();
            known.retain(|known| known.identity != identity);
            known.insert(0, KnownDisk { identity, model });
            known.truncate(MAX_KNOWN_DISKS);
        }
    }
}

pub(crate) fn model_of_root(known: &[KnownDisk], volumes: &Volumes) -> Option<Model> {
    model_of(known, volumes.holding(&FilePath::root())?.disks()?)
}

fn model_of(known: &[KnownDisk], disks: &Disks) -> Option<Model> {
    known.iter().find(|known| known.identity == disks.identity()).map(|known| known.model)
}

/// Measures the disks, unless the `old` model fits the boot that has just used it. Returns None if
/// the old model is to stay.
fn new_model(
    host: &Host,
    disks: &Disks,
    area: &TestArea,
    old: Option<(Model, &Outcome)>,
) -> Option<Model> {
    let mut has_fallen_short = false;
    if let Some((model, boot)) = old {
        let is_ours = |seen: &&DiskOutcome| disks.iter().any(|disk| disk.name == seen.name);
        let seen = together(boot.disks.iter().filter(is_ours));
        has_fallen_short = was_far_slower(&seen, &model);
        let is_doubted = has_fallen_short
            || was_far_faster(&seen, &model)
            || boot.number.is_multiple_of(BOOTS_PER_MEASUREMENT)
            || area.contradicts(&model).or_log("check a disk")?;
        if !is_doubted {
            return None;
        }
    }
    let is_quiet = disks.meter(&host.kernel).is_none_or(|meter| wait_until_quiet(&meter));
    let new = area.measure().or_log("measure a disk")?;
    // Any disk seems slow while others are reading from it. A slower result from a busy disk counts
    // only if the boot itself was slow too.
    let is_faster = |(old, _): (Model, _)| old.is_slower_than(new.demand_s(TYPICAL_READ));
    (is_quiet || has_fallen_short || old.is_none_or(is_faster)).then_some(new)
}

/// Adds up the counters of an array's members. They work in parallel, so the busy time is that of
/// the busiest.
fn together<'a>(members: impl Iterator<Item = &'a DiskOutcome>) -> Counters {
    let members: BTreeMap<_, _> = members.map(|member| (&member.name, member)).collect();
    Counters {
        requests: members.values().map(|member| member.requests).sum(),
        bytes: members.values().map(|member| member.bytes).sum(),
        busy: members.values().map(|member| member.busy_ms).max().unwrap_or_default(),
        ..Counters::default()
    }
}

/// Returns true if the disk was busy far longer than the model predicts even for one read at a
/// time.
fn was_far_slower(disk: &Counters, model: &Model) -> bool {
    disk.busy.as_secs_f64() > 2.0 * model.one_by_one_s(disk.requests, disk.bytes) + 0.5
}

/// Returns true if the disk was busy far less than the model predicts even for a full queue.
fn was_far_faster(disk: &Counters, model: &Model) -> bool {
    // On a spinning disk, a short seek costs almost nothing, so requests give no lower bound.
    let requests_s = if model.seeks() { 0.0 } else { disk.requests as f64 * model.request_s };
    let fastest_s = model.transfer_s(disk.bytes.pages_floor()).max(requests_s);
    disk.busy.as_secs_f64() < fastest_s / 2.0 - 0.1
}

fn test_area(host: &Host, volumes: &Volumes, volume: &Volume, plan: &Plan) -> Option<TestArea> {
    let own = volume.device.as_ref()?;
    let device = own.below_loops();
    let (mut addresses, mut planned) = (Vec::new(), Bytes::ZERO);
    for file in &plan.files {
        if volumes.holding(&file.path).is_some_and(|holder| holder.number == volume.number) {
            let pages = file.pages();
            planned += pages.bytes();
            let Some(placement) = &file.placement else { continue };
            addresses.extend(pages.ranges().filter_map(|range| placement.address_of(range.start)));
        }
    }
    if planned < MIN_PLANNED {
        return None;
    }
    addresses.retain(|address| own.backing.is_none() && address.offset() < device.size);
    addresses.sort_unstable();
    if addresses.len() < MIN_ADDRESSES {
        addresses = (0..256).map(|step| DiskAddr(0) + device.size / 256 * step).collect();
    }
    let direct = device.open(&host.kernel, OFlags::DIRECT).or_log("open a disk")?;
    Some(TestArea { device: direct, size: device.size, addresses, planned })
}
