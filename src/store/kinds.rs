//! Each kind of stored file, with its current version.

use super::Machine;
use super::envelope::Format;
use super::metered::{Fault, decode};
use super::older::TracesV1;
use crate::plan::Plan;
use crate::plan::catalogue::Catalogue;
use crate::plan::history::History;
use crate::plan::layout::Regions;
use crate::plan::opens::OpenOrder;
use crate::plan::pages::PAGE_LIMIT;
use crate::plan::trace::Traces;

/// Whether this release writes that kind of file, in that version or a later one.
pub(super) fn is_known(kind: &[u8; 4], version: u32) -> bool {
    fn of<T: Format>() -> ([u8; 4], u32) {
        (T::KIND, T::VERSION)
    }
    let boots = [of::<Plan>(), of::<Traces>(), of::<History>(), of::<Machine>(), of::<Regions>()];
    let mut all = boots.into_iter().chain([of::<Catalogue>(), of::<OpenOrder>()]);
    all.any(|(known, latest)| known == *kind && version <= latest)
}

impl Format for Plan {
    const KIND: [u8; 4] = *b"plan";
    const VERSION: u32 = 1;
    const NOUN: &'static str = "plan";

    fn check(&self) -> Result<(), &'static str> {
        Plan::check(self)
    }
}

impl Format for Traces {
    const KIND: [u8; 4] = *b"trac";
    const VERSION: u32 = 2;
    const NOUN: &'static str = "set of traces";

    fn check(&self) -> Result<(), &'static str> {
        Traces::check(self)
    }

    fn migrate(version: u32, contents: &[u8]) -> Result<Self, Fault> {
        if version == 1 {
            decode::<TracesV1>(contents).map(Self::from)
        } else {
            Err(Fault::Invalid)
        }
    }
}

impl Format for History {
    const KIND: [u8; 4] = *b"hist";
    const VERSION: u32 = 1;
    const NOUN: &'static str = "history";
}

impl Format for Machine {
    const KIND: [u8; 4] = *b"mach";
    const VERSION: u32 = 1;
    const NOUN: &'static str = "record of the machine";

    fn check(&self) -> Result<(), &'static str> {
        self.disks.iter().try_for_each(|disk| disk.model.check())
    }
}

impl Format for Catalogue {
    const KIND: [u8; 4] = *b"apps";
    const VERSION: u32 = 1;
    const NOUN: &'static str = "catalogue of applications";

    fn check(&self) -> Result<(), &'static str> {
        let plain = self.apps.iter().all(|app| !app.name.contains('/'));
        let mut pages = self.apps.iter().flat_map(|app| &app.sentinels).map(|(_, page)| *page);
        let valid = plain && pages.all(|page| page < PAGE_LIMIT);
        valid.then_some(()).ok_or("an application's entry is impossible")
    }
}

impl Format for OpenOrder {
    const KIND: [u8; 4] = *b"opns";
    const VERSION: u32 = 1;
    const NOUN: &'static str = "order of opens";
}

impl Format for Regions {
    const KIND: [u8; 4] = *b"rgns";
    const VERSION: u32 = 1;
    const NOUN: &'static str = "list of regions";
}
