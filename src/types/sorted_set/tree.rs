//! A B+ tree of scored members that counts the items under each child, so that an item's rank, and
//! the item at a rank, are found in one descent.
//!
//! Items are ordered by score and then by member, so equal scores cost nothing extra. All leaves
//! are equally deep, and every node but the root is between `MIN_WIDTH` and `MAX_WIDTH` wide.

use std::ops::Range;
use std::sync::Arc;

const MAX_WIDTH: usize = 64;
const MIN_WIDTH: usize = MAX_WIDTH / 4;
/// The width of the leaves of a tree that is made at once. One of them can take a narrow one in.
pub const BUILT_WIDTH: usize = MAX_WIDTH - MIN_WIDTH;
/// A leaf grows by this many items. Doubling would leave a third of the tree's memory unused.
const LEAF_STEP: usize = 8;
const MAX_INLINE: usize = 22;
/// An item's share of the branches and of its leaf's spare room, in bytes, on average.
const OVERHEAD: usize = 6;

#[derive(Clone)]
enum Member {
    Inline(u8, [u8; MAX_INLINE]),
    /// Shared with the branch that it may be a bound in.
    Apart(Arc<[u8]>),
}

#[derive(Clone)]
pub struct Item {
    pub score: f64,
    member: Member,
}

impl Item {
    #[inline]
    pub fn new(member: &[u8], score: f64) -> Self {
        let mut bytes = [0; MAX_INLINE];
        let member = match bytes.get_mut(..member.len()) {
            Some(room) => {
                room.copy_from_slice(member);
                Member::Inline(member.len() as u8, bytes)
            }
            None => Member::Apart(member.into()),
        };
        Self { score, member }
    }

    #[inline]
    pub fn member(&self) -> &[u8] {
        match &self.member {
            Member::Inline(len, bytes) => &bytes[..usize::from(*len)],
            Member::Apart(bytes) => bytes,
        }
    }

    #[inline]
    pub fn is_before(&self, member: &[u8], score: f64) -> bool {
        self.score < score || (self.score == score && self.member() < member)
    }

    #[inline]
    fn is_after(&self, member: &[u8], score: f64) -> bool {
        self.score > score || (self.score == score && self.member() > member)
    }

    #[inline]
    fn size(&self) -> usize {
        let apart = match &self.member {
            Member::Inline(..) => 0,
            Member::Apart(bytes) => 2 * size_of::<usize>() + bytes.len(),
        };
        size_of::<Self>() + OVERHEAD + apart
    }
}

#[derive(Clone)]
enum Node {
    Leaf(Vec<Item>),
    Branch(Box<Branch>),
}

#[derive(Clone)]
struct Branch {
    /// `bounds[i]` is after all of `children[i]`, and not after any of `children[i + 1]`.
    bounds: Vec<Item>,
    /// How many items are under each child.
    counts: Vec<usize>,
    children: Vec<Node>,
}

impl Default for Node {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl Node {
    #[inline]
    fn width(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(branch) => branch.children.len(),
        }
    }

    fn count(&self) -> usize {
        match self {
            Self::Leaf(items) => items.len(),
            Self::Branch(branch) => branch.counts.iter().sum(),
        }
    }

    fn insert(&mut self, item: Item) {
        match self {
            Self::Leaf(items) => {
                let at = items.partition_point(|held| held.is_before(item.member(), item.score));
                if items.len() == items.capacity() {
                    items.reserve_exact(LEAF_STEP);
                }
                items.insert(at, item);
            }
            Self::Branch(branch) => {
                let at = branch.child_for(item.member(), item.score);
                branch.counts[at] += 1;
                branch.children[at].insert(item);
                branch.split_if_wide(at);
            }
        }
    }

    fn remove(&mut self, member: &[u8], score: f64) -> Item {
        match self {
            Self::Leaf(items) => {
                let item = items.remove(items.partition_point(|it| it.is_before(member, score)));
                trim(items);
                item
            }
            Self::Branch(branch) => {
                let at = branch.child_for(member, score);
                branch.counts[at] -= 1;
                let item = branch.children[at].remove(member, score);
                branch.join_if_narrow(at);
                item
            }
        }
    }

    /// Removes those of `ranks` that share a leaf with the first, and counts them.
    fn drain_leaf(&mut self, ranks: Range<usize>, each: &mut impl FnMut(&Item)) -> usize {
        match self {
            Self::Leaf(items) => {
                let doomed = items.drain(ranks.start..ranks.end.min(items.len()));
                let count = doomed.map(|item| each(&item)).count();
                trim(items);
                count
            }
            Self::Branch(branch) => {
                let (at, rank) = branch.child_at(ranks.start);
                let count = branch.children[at].drain_leaf(rank..rank + ranks.len(), each);
                branch.counts[at] -= count;
                branch.join_if_narrow(at);
                count
            }
        }
    }

    fn first(&self) -> &Item {
        match self {
            Self::Leaf(items) => &items[0],
            Self::Branch(branch) => branch.children[0].first(),
        }
    }

    /// Takes off the upper half, and returns it with the bound between the halves.
    fn split(&mut self) -> (Item, Self) {
        let half = self.width() / 2;
        match self {
            Self::Leaf(items) => {
                let upper = items.split_off(half);
                items.shrink_to_fit();
                (upper[0].clone(), Self::Leaf(upper))
            }
            Self::Branch(branch) => {
                let upper = Box::new(Branch {
                    bounds: branch.bounds.split_off(half),
                    counts: branch.counts.split_off(half),
                    children: branch.children.split_off(half),
                });
                (branch.bounds.remove(half - 1), Self::Branch(upper))
            }
        }
    }

    /// The inverse of `split`.
    fn append(&mut self, bound: Item, upper: Self) {
        match (self, upper) {
            (Self::Leaf(items), Self::Leaf(upper)) => {
                items.reserve_exact(upper.len());
                items.extend(upper);
            }
            (Self::Branch(branch), Self::Branch(upper)) => {
                branch.bounds.push(bound);
                branch.bounds.extend(upper.bounds);
                branch.counts.extend(upper.counts);
                branch.children.extend(upper.children);
            }
            _ => unreachable!("all leaves are equally deep"),
        }
    }
}

/// Gives back the room of a leaf that has much to spare.
#[inline]
fn trim(items: &mut Vec<Item>) {
    if items.capacity() > 2 * items.len() + LEAF_STEP {
        items.shrink_to_fit();
    }
}

impl Branch {
    fn over(children: Vec<Node>) -> Self {
        Self {
            bounds: children[1..].iter().map(Node::first).cloned().collect(),
            counts: children.iter().map(Node::count).collect(),
            children,
        }
    }

    /// The child that holds the item at `rank`, and the item's rank in it.
    #[inline]
    fn child_at(&self, mut rank: usize) -> (usize, usize) {
        let mut at = 0;
        while rank >= self.counts[at] {
            rank -= self.counts[at];
            at += 1;
        }
        (at, rank)
    }

    #[inline]
    fn child_for(&self, member: &[u8], score: f64) -> usize {
        (self.bounds).partition_point(|bound| !bound.is_after(member, score))
    }

    #[inline]
    fn split_if_wide(&mut self, at: usize) {
        if self.children[at].width() > MAX_WIDTH {
            let (bound, upper) = self.children[at].split();
            let moved = upper.count();
            self.counts[at] -= moved;
            self.bounds.insert(at, bound);
            self.counts.insert(at + 1, moved);
            self.children.insert(at + 1, upper);
        }
    }

    /// Joins a narrow child with a neighbour. If that makes one too wide, they share the items evenly.
    #[inline]
    fn join_if_narrow(&mut self, at: usize) {
        if self.children[at].width() >= MIN_WIDTH {
            return;
        }
        let at = at.saturating_sub(1);
        let upper = self.children.remove(at + 1);
        self.children[at].append(self.bounds.remove(at), upper);
        self.counts[at] += self.counts.remove(at + 1);
        self.split_if_wide(at);
    }
}

#[derive(Clone, Default)]
pub struct Tree {
    root: Node,
    size: usize,
}

impl Tree {
    /// The items are in order, and each leaf but the first or the last is `BUILT_WIDTH` wide.
    pub fn of(mut leaves: Vec<Vec<Item>>) -> Self {
        let size = leaves.iter().flatten().map(Item::size).sum();
        let narrow = leaves.iter().position(|leaf| leaf.len() < MIN_WIDTH);
        if let Some(at) = narrow.filter(|_| leaves.len() > 1).map(|at| at.max(1)) {
            let upper = leaves.remove(at);
            leaves[at - 1].reserve_exact(upper.len());
            leaves[at - 1].extend(upper);
        }
        let mut level: Vec<_> = leaves.into_iter().map(Node::Leaf).collect();
        while level.len() > 1 {
            let (parents, mut nodes) = (level.len().div_ceil(BUILT_WIDTH), level.into_iter());
            let parent = |left| {
                let share = nodes.len() / left;
                Node::Branch(Box::new(Branch::over(nodes.by_ref().take(share).collect())))
            };
            level = (1..=parents).rev().map(parent).collect();
        }
        let root = level.pop().unwrap_or_default();
        Self { root, size }
    }

    /// Bytes allocated, with the nodes' overhead taken at its average.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The item must not be in the tree.
    pub fn insert(&mut self, item: Item) {
        self.size += item.size();
        self.root.insert(item);
        if self.root.width() > MAX_WIDTH {
            let mut root = Branch {
                bounds: Vec::new(),
                counts: vec![self.root.count()],
                children: vec![std::mem::take(&mut self.root)],
            };
            root.split_if_wide(0);
            self.root = Node::Branch(Box::new(root));
        }
    }

    /// The item must be in the tree.
    pub fn remove(&mut self, member: &[u8], score: f64) -> Item {
        let item = self.root.remove(member, score);
        self.size -= item.size();
        self.lower();
        item
    }

    /// Removes the items at these ranks, which must exist, and shows them to `each`.
    pub fn drain(&mut self, mut ranks: Range<usize>, mut each: impl FnMut(&Item)) {
        while !ranks.is_empty() {
            ranks.end -= self.root.drain_leaf(ranks.clone(), &mut |item| {
                self.size -= item.size();
                each(item);
            });
            self.lower();
        }
    }

    /// Replaces a root that has only one child with that child.
    #[inline]
    fn lower(&mut self) {
        if let Node::Branch(root) = &mut self.root
            && let [only] = root.children.as_mut_slice()
        {
            self.root = std::mem::take(only);
        }
    }

    /// Returns whether an equal item was there.
    pub fn remove_if_there(&mut self, item: &Item) -> bool {
        let (member, score) = (item.member(), item.score);
        let is_there = self.size > 0
            && self.partition_point(|held| held.is_before(member, score))
                < self.partition_point(|held| !held.is_after(member, score));
        is_there.then(|| self.remove(member, score)).is_some()
    }

    pub fn first(&self) -> Option<&Item> {
        (self.size > 0).then(|| self.get(0))
    }

    /// How many items `is_before` holds for. They must all precede those that it does not.
    #[inline]
    pub fn partition_point(&self, is_before: impl Fn(&Item) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => return rank + items.partition_point(&is_before),
                Node::Branch(branch) => {
                    let at = branch.bounds.partition_point(&is_before);
                    rank += branch.counts[..at].iter().sum::<usize>();
                    node = &branch.children[at];
                }
            }
        }
    }

    /// The leaf that holds the item at `rank`, and the item's index in it.
    fn leaf_at(&self, mut rank: usize) -> (&[Item], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(items) => return (items, rank),
                Node::Branch(branch) => {
                    let (at, within) = branch.child_at(rank);
                    (node, rank) = (&branch.children[at], within);
                }
            }
        }
    }

    pub fn get(&self, rank: usize) -> &Item {
        let (items, at) = self.leaf_at(rank);
        &items[at]
    }

    pub fn range(&self, ranks: Range<usize>) -> Items<'_> {
        Items {
            tree: self,
            ranks,
            front: &[],
            back: &[],
        }
    }
}

/// Walks a range of ranks. Leaves are not linked, so it descends once for each.
pub struct Items<'a> {
    tree: &'a Tree,
    ranks: Range<usize>,
    /// What is left of the leaf at each end.
    front: &'a [Item],
    back: &'a [Item],
}

impl<'a> Iterator for Items<'a> {
    type Item = &'a Item;

    #[inline]
    fn next(&mut self) -> Option<&'a Item> {
        let rank = self.ranks.next()?;
        if self.front.is_empty() {
            let (items, at) = self.tree.leaf_at(rank);
            self.front = &items[at..];
        }
        self.front.split_off_first()
    }
}

impl DoubleEndedIterator for Items<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if self.back.is_empty() {
            let (items, at) = self.tree.leaf_at(rank);
            self.back = &items[..=at];
        }
        self.back.split_off_last()
    }
}
