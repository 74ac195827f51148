//! PLACEHOLDER

#[derive(Clone, Default)]
pub struct SortedSet;

impl super::Collection for SortedSet {
    fn heap_size(&self) -> usize {
        0
    }
    fn is_spent(&self) -> bool {
        true
    }
    fn encoding(&self) -> &'static str {
        ""
    }
}
