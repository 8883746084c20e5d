//! Lets a test fail any call on the remote, or do something else at that very moment.

use parking_lot::Mutex;

pub use super::bucket::Call;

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

    /// Runs the hook at once, outside the runtime, so that it may use another remote.
    pub(super) fn around<T>(
        &self,
        call: Call,
        key: &str,
        request: impl Future<Output = object_store::Result<T>>,
    ) -> impl Future<Output = object_store::Result<T>> {
        let fate = self.0.lock().as_mut().map_or(Fate::Works, |hook| hook(call, key));
        async move {
            match fate {
                Fate::Works => return request.await,
                Fate::ReplyLost => drop(request.await),
                Fate::RequestLost => {}
            }
            Err(object_store::Error::Generic { store: "test", source: "injected failure".into() })
        }
    }
}
