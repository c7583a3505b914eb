//! Says how each stored type of the engine is checked and migrated.

use super::envelope::Format;
use super::kinds::{self, StoredKind};
use super::metered::{DecodeError, decode};
use super::older::{
    HistoryV1, HistoryV2, OpenOrder, PlanV1, RegionsV1, TracesV1, TracesV2, TracesV3,
};
use super::{MachineFacts, Regions};
use model::history::History;
use model::history::estimate::Estimate;
use model::plan::Plan;
use model::plan::trace::Traces;

impl Format for Plan {
    const KIND: StoredKind = kinds::PLAN;

    fn check(&self) -> Result<(), &'static str> {
        Plan::check(self)
    }

    fn migrate(version: u32, contents: &[u8]) -> Result<Self, DecodeError> {
        match version {
            1 => decode::<PlanV1>(contents)?.try_into(),
            _ => Err(DecodeError::Invalid),
        }
    }
}

impl Format for Traces {
    const KIND: StoredKind = kinds::TRACES;

    fn check(&self) -> Result<(), &'static str> {
        Traces::check(self)
    }

    fn migrate(version: u32, contents: &[u8]) -> Result<Self, DecodeError> {
        match version {
            1 => decode::<TracesV1>(contents).map(Self::from),
            2 => decode::<TracesV2>(contents).map(Self::from),
            3 => decode::<TracesV3>(contents).map(Self::from),
            _ => Err(DecodeError::Invalid),
        }
    }
}

impl Format for History {
    const KIND: StoredKind = kinds::HISTORY;

    fn migrate(version: u32, contents: &[u8]) -> Result<Self, DecodeError> {
        match version {
            1 => decode::<HistoryV1>(contents).map(Self::from),
            2 => decode::<HistoryV2>(contents).map(Self::from),
            _ => Err(DecodeError::Invalid),
        }
    }
}

impl Format for Estimate {
    const KIND: StoredKind = kinds::ESTIMATE;
}

impl Format for MachineFacts {
    const KIND: StoredKind = kinds::MACHINE;

    fn check(&self) -> Result<(), &'static str> {
        self.disks.iter().try_for_each(|disk| disk.model.check())
    }
}

impl Format for OpenOrder {
    const KIND: StoredKind = kinds::OPEN_ORDER;
}

impl Format for Regions {
    const KIND: StoredKind = kinds::REGIONS;

    fn migrate(version: u32, contents: &[u8]) -> Result<Self, DecodeError> {
        match version {
            1 => decode::<RegionsV1>(contents).map(Self::from),
            _ => Err(DecodeError::Invalid),
        }
    }
}
