//! A few queues over one set of pages. A page is in at most one, and leaves it in constant time.

use super::PageId;

const LIST_COUNT: u32 = 4;

/// Circular doubly linked lists in one array.
pub(crate) struct PageLists {
    /// The first `LIST_COUNT` nodes are the lists' heads. The pages' nodes follow, by `PageId`.
    nodes: Vec<ListNode>,
    lengths: [usize; LIST_COUNT as usize],
}

/// For a head, `older` is the newest page of its list and `newer` is the oldest.
#[derive(Clone, Copy, Default)]
struct ListNode {
    older: u32,
    newer: u32,
    list: Option<u8>,
}

impl Default for PageLists {
    fn default() -> Self {
        let heads = (0..LIST_COUNT).map(|head| ListNode { older: head, newer: head, list: None });
        Self { nodes: heads.collect(), lengths: Default::default() }
    }
}

impl PageLists {
    pub(crate) fn length(&self, list: u8) -> usize {
        self.lengths[usize::from(list)]
    }

    pub(crate) fn list_of(&self, page: PageId) -> Option<u8> {
        self.nodes.get((page + LIST_COUNT) as usize)?.list
    }

    /// Makes the page the newest of `list`, wherever it was.
    pub(crate) fn push(&mut self, list: u8, page: PageId) {
        self.remove(page);
        let (node, head) = (page + LIST_COUNT, u32::from(list));
        if self.nodes.len() <= node as usize {
            self.nodes.resize(node as usize + 1, ListNode::default());
        }
        let newest = std::mem::replace(&mut self.nodes[head as usize].older, node);
        self.nodes[newest as usize].newer = node;
        self.nodes[node as usize] = ListNode { older: newest, newer: head, list: Some(list) };
        self.lengths[usize::from(list)] += 1;
    }

    pub(crate) fn pop_oldest(&mut self, list: u8) -> Option<PageId> {
        // The head of an empty list points to itself, which is below every page's node.
        let page = self.nodes[usize::from(list)].newer.checked_sub(LIST_COUNT)?;
        self.remove(page);
        Some(page)
    }

    pub(crate) fn remove(&mut self, page: PageId) {
        let Some(node) = self.nodes.get_mut((page + LIST_COUNT) as usize) else { return };
        let Some(list) = node.list.take() else { return };
        let ListNode { older, newer, .. } = *node;
        self.nodes[older as usize].newer = newer;
        self.nodes[newer as usize].older = older;
        self.lengths[usize::from(list)] -= 1;
    }
}
