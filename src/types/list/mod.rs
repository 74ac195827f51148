//! PLACEHOLDER

#[derive(Clone, Default)]
pub struct List;

impl super::Collection for List {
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
