//! A few queues over one set of pages. A page is in at most one, and leaves it in constant time.

use super::PageId;

const LISTS: usize = 4;

/// The first `LISTS` links are the heads of rings, and the pages' own follow.
pub struct Lists {
    links: Vec<Link>,
    lengths: [usize; LISTS],
}

#[derive(Clone, Copy, Default)]
struct Link {
    older: u32,
    newer: u32,
    list: Option<u8>,
}

impl Default for Lists {
    fn default() -> Self {
        let heads = (0..LISTS as u32).map(|head| Link { older: head, newer: head, list: None });
        Self { links: heads.collect(), lengths: [0; LISTS] }
    }
}

impl Lists {
    pub fn length(&self, list: u8) -> usize {
        self.lengths[usize::from(list)]
    }

    pub fn list_of(&self, page: PageId) -> Option<u8> {
        self.links.get(page as usize + LISTS)?.list
    }

    /// Makes the page the newest of `list`, wherever it was.
    pub fn push(&mut self, list: u8, page: PageId) {
        self.remove(page);
        let (at, head) = (page as usize + LISTS, usize::from(list));
        if self.links.len() <= at {
            self.links.resize(at + 1, Link::default());
        }
        let newest = std::mem::replace(&mut self.links[head].older, at as u32);
        self.links[newest as usize].newer = at as u32;
        self.links[at] = Link { older: newest, newer: head as u32, list: Some(list) };
        self.lengths[head] += 1;
    }

    pub fn pop_oldest(&mut self, list: u8) -> Option<PageId> {
        let page = self.links[usize::from(list)].newer.checked_sub(LISTS as u32)?;
        self.remove(page);
        Some(page)
    }

    pub fn remove(&mut self, page: PageId) {
        let Some(link) = self.links.get_mut(page as usize + LISTS) else { return };
        let Some(list) = link.list.take() else { return };
        let Link { older, newer, .. } = *link;
        self.links[older as usize].newer = newer;
        self.links[newer as usize].older = older;
        self.lengths[usize::from(list)] -= 1;
    }
}
