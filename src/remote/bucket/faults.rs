//! Lets a test fail any call on the remote, or do something else at that very moment.

use parking_lot::Mutex;

pub use super::Call;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Works,
    RequestLost,
    /// The call takes effect, and fails.
    ReplyLost,
}

type Hook = Box<dyn FnMut(Call, &str) -> Fate + Send>;

#[derive(Default)]
pub struct Faults(Mutex<Option<Hook>>);

impl Faults {
    pub fn set(&self, hook: impl FnMut(Call, &str) -> Fate + Send + 'static) {
        *self.0.lock() = Some(Box::new(hook));
    }

    /// Decides the fate of a whole call, retries included. `None` if it is to fail.
    pub(super) fn around<T>(&self, call: Call, key: &str, request: impl FnOnce() -> T) -> Option<T> {
        let fate = self.0.lock().as_mut().map_or(Fate::Works, |hook| hook(call, key));
        (fate != Fate::RequestLost).then(request).filter(|_| fate == Fate::Works)
    }
}
