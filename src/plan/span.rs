//! A run of planned pages with one history.

use super::Moment;
use super::opener::Opener;
use super::pages::Pages;
use serde::{Deserialize, Serialize};

const BOOTS_BITS: u32 = 6;
const MAX_BOOTS: u8 = (1 << BOOTS_BITS) - 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub struct Span {
    pub pages: Pages,
    pub first_use: Moment,
    /// How many of the merged boots used these pages.
    pub boots: u8,
    pub opener: Opener,
}

/// The opener shares a byte with the boots. A release that knows no openers, as an initramfs may
/// hold, reads that as a larger count and can still replay the plan.
#[derive(Serialize, Deserialize)]
struct Stored(Pages, Moment, u8);

impl From<Span> for Stored {
    fn from(Span { pages, first_use, boots, opener }: Span) -> Self {
        Self(pages, first_use, (opener as u8) << BOOTS_BITS | boots.min(MAX_BOOTS))
    }
}

impl From<Stored> for Span {
    fn from(Stored(pages, first_use, both): Stored) -> Self {
        let opener = Opener::ALL.get(usize::from(both >> BOOTS_BITS)).copied();
        Self { pages, first_use, boots: both & MAX_BOOTS, opener: opener.unwrap_or(Opener::User) }
    }
}
