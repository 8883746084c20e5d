//! One HTTP exchange, which may take any time as long as it moves.
//!
//! `object_store` signs requests and reads answers, and this carries them. A general client would not do:
//! it sees an upload only go into the socket's buffer, which holds half a minute of a slow link.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body;
use hyper::client::conn::http1::SendRequest;
use hyper::{Request, Response};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use tokio::time::timeout;

use super::Throttle;
use super::connection::{Connection, Connections};
use super::failure::{Failure, describe};
use super::listing;
use super::upload::Upload;

/// How often an exchange is looked at.
const GLANCE: Duration = Duration::from_millis(250);
/// The more an exchange has moved, the more is lost with it. So it may also stand still for a quarter of
/// the time that it has taken, up to this.
const MAX_EARNED: Duration = Duration::from_secs(60);
/// More than any object is.
const MAX_ANSWER: usize = 300 << 20;
const CHECKSUM: &str = "x-amz-checksum-sha256";

tokio::task_local! {
    /// How long the requests of this task may stand still.
    pub static PATIENCE: Duration;
    /// Where they count the bytes that they move.
    pub static MOVED: Arc<AtomicU64>;
}

#[derive(Clone)]
pub struct Transport {
    pub connections: Arc<Connections>,
    pub throttle: Arc<Throttle>,
    /// Set once the server has refused a request for its checksum.
    pub refuses_checksums: Arc<AtomicBool>,
}

impl fmt::Debug for Transport {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Transport")
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    /// An answer that is no success comes back as its [`Failure`].
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let is_for_bucket = request.headers().contains_key("x-amz-content-sha256");
        let failure = match self.carry(request).await {
            Ok(answer) => return Ok(answer),
            // Its Not Found says nothing of any object.
            Err(failure) if !is_for_bucket => {
                Failure::Passing(format!("the cloud's role gives no keys: {failure}"))
            }
            Err(failure) => failure,
        };
        if failure == Failure::Stalled {
            // Whatever cut one off may have cut them all off.
            self.connections.clear();
        }
        Err(HttpError::new(HttpErrorKind::Unknown, failure))
    }
}

impl Transport {
    async fn carry(&self, mut request: HttpRequest) -> Result<HttpResponse, Failure> {
        let patience = PATIENCE.try_with(|patience| *patience).unwrap_or(MAX_EARNED);
        let connected = timeout(patience, self.connections.take(request.uri())).await;
        let mut connection =
            connected.map_err(|_| Failure::Unreachable("it takes no connection".into()))??;
        connection.address(&mut request)?;

        let moved = MOVED.try_with(Arc::clone).unwrap_or_default();
        let has_body = request.body().content_length() > 0;
        let is_listing = request.uri().query().is_some_and(|query| query.contains("list-type=2"));
        let has_checksum = request.headers().contains_key(CHECKSUM);
        let request = request.map(|body| Upload {
            body,
            rest: Bytes::new(),
            pause: None,
            throttle: Arc::clone(&self.throttle),
            moved: Arc::clone(&moved),
        });
        let Connection { sender, socket, .. } = &mut connection;
        let position = || (moved.load(Relaxed), socket.unacknowledged());
        let mut answer = while_moving(exchange(sender, request, &moved), position, patience).await?;

        // A server may refuse an upload before it has it all.
        if answer.status().is_success() || !has_body {
            self.connections.put_back(connection);
        }
        if !answer.status().is_success() {
            if has_checksum && is_refusal_of_checksum(&answer) {
                self.refuses_checksums.store(true, Relaxed);
                return Err(Failure::Passing("it takes no checksum".into()));
            }
            return Err(Failure::of_answer(answer.status(), answer.body()));
        }
        if is_listing {
            *answer.body_mut() = listing::tidy(answer.body())?;
        }
        Ok(answer.map(Into::into))
    }
}

/// As opposed to its having found the checksum wrong.
fn is_refusal_of_checksum(answer: &Response<Vec<u8>>) -> bool {
    let text = String::from_utf8_lossy(answer.body()).to_ascii_lowercase();
    let is_unknown = ["unsupported", "not supported", "notimplemented", "invalidargument"]
        .iter()
        .any(|it| text.contains(it));
    matches!(answer.status().as_u16(), 400 | 501) && text.contains("checksum") && is_unknown
}

async fn exchange(
    sender: &mut SendRequest<Upload>,
    request: Request<Upload>,
    moved: &AtomicU64,
) -> Result<Response<Vec<u8>>, Failure> {
    let broken = |error: hyper::Error| Failure::Passing(describe(&error));
    sender.ready().await.map_err(broken)?;
    let (head, mut body) = sender.send_request(request).await.map_err(broken)?.into_parts();
    moved.fetch_add(1, Relaxed);
    let mut bytes = Vec::with_capacity(body.size_hint().lower().min(2 << 20) as usize);
    while let Some(frame) = body.frame().await {
        let data = frame.map_err(broken)?.into_data().unwrap_or_default();
        if bytes.len() + data.len() > MAX_ANSWER {
            return Err(Failure::Final("its answer has no end".into()));
        }
        moved.fetch_add(data.len() as u64, Relaxed);
        bytes.extend_from_slice(&data);
    }
    Ok(Response::from_parts(head, bytes))
}

/// Runs `work` until its `position` has stayed the same for too long.
async fn while_moving<T, P: PartialEq>(
    work: impl Future<Output = Result<T, Failure>>,
    position: impl Fn() -> P,
    patience: Duration,
) -> Result<T, Failure> {
    let (mut work, began) = (pin!(work), Instant::now());
    let (mut last, mut allowed, mut still) = (position(), patience, Duration::ZERO);
    // Glances are counted, not the clock, so that a machine that was busy or asleep blames nobody.
    while still < allowed {
        if let Ok(outcome) = timeout(GLANCE, &mut work).await {
            return outcome;
        }
        still += GLANCE;
        if std::mem::replace(&mut last, position()) != last {
            (allowed, still) = (patience.max((began.elapsed() / 4).min(MAX_EARNED)), Duration::ZERO);
        }
    }
    Err(Failure::Stalled)
}
