//! Connections to a server: making them, through TLS and a proxy if need be, and keeping them for reuse.

use std::error::Error;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use hyper::Uri;
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper::header::{HOST, HeaderValue, PROXY_AUTHORIZATION, USER_AGENT};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use hyper_util::rt::TokioIo;
use object_store::client::HttpRequest;
use parking_lot::Mutex;
use rustls::pki_types::{CertificateDer, ServerName};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::AbortHandle;
use tokio_rustls::TlsConnector;
use tower_service::Service;

use super::failure::{Failure, describe};
use super::trust;
use super::upload::Upload;

/// Servers and routers drop a connection that has been idle for longer, not always with a word.
const MAX_IDLE: Duration = Duration::from_secs(15);

type AnyError = Box<dyn Error + Send + Sync>;

pub struct Connections {
    proxies: Matcher,
    /// Trusted beside those of the system.
    issuers: Vec<CertificateDer<'static>>,
    /// Made when it is first needed, since that reads every certificate of the system.
    tls: OnceLock<Option<TlsConnector>>,
    idle: Mutex<Vec<(Connection, Instant)>>,
}

pub struct Connection {
    pub sender: SendRequest<Upload>,
    pub socket: Socket,
    /// The scheme and the host.
    origin: String,
    /// Set if requests go to a proxy as they are, and not through a tunnel.
    proxy: Option<Intercept>,
    driver: AbortHandle,
}

/// A second descriptor of a connection's socket.
pub struct Socket(OwnedFd);

impl Socket {
    /// The bytes that were written and have not reached the other end.
    pub fn unacknowledged(&self) -> libc::c_int {
        let mut bytes: libc::c_int = 0;
        // SAFETY: the descriptor is open, and this request writes one `int`, or nothing if it fails.
        unsafe { libc::ioctl(self.0.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        bytes
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        // Or the kernel would go on sending an upload that was given up. If this fails, only bandwidth is lost.
        if self.socket.unacknowledged() > 0 {
            let _ = rustix::net::sockopt::set_socket_linger(&self.socket.0, Some(Duration::ZERO));
        }
        self.driver.abort();
    }
}

impl Connection {
    /// Puts a request in the form in which it is sent on this connection.
    pub fn address(&self, request: &mut HttpRequest) -> Result<(), Failure> {
        let (uri, malformed) = (request.uri().clone(), || Failure::Final("its address is malformed".into()));
        let host = uri.authority().and_then(|it| HeaderValue::from_str(it.as_str()).ok());
        let headers = request.headers_mut();
        headers.insert(HOST, host.ok_or_else(malformed)?);
        headers.insert(USER_AGENT, HeaderValue::from_static(concat!("oncefs/", env!("CARGO_PKG_VERSION"))));
        if let Some(proxy) = &self.proxy {
            headers.extend(proxy.basic_auth().map(|auth| (PROXY_AUTHORIZATION, auth.clone())));
        } else {
            let query = uri.query().map_or(String::new(), |query| format!("?{query}"));
            *request.uri_mut() = format!("{}{query}", uri.path()).parse().map_err(|_| malformed())?;
        }
        Ok(())
    }
}

fn origin_of(uri: &Uri) -> String {
    format!("{}://{}", uri.scheme_str().unwrap_or_default(), uri.authority().map_or("", |it| it.as_str()))
}

impl Connections {
    pub fn new(issuers: Vec<CertificateDer<'static>>) -> Self {
        Self { proxies: Matcher::from_env(), issuers, tls: OnceLock::new(), idle: Mutex::default() }
    }

    pub async fn take(&self, uri: &Uri) -> Result<Connection, Failure> {
        if let Some(connection) = self.take_idle(&origin_of(uri)) {
            return Ok(connection);
        }
        self.connect(uri).await.map_err(|error| match describe(&*error) {
            cause if cause.contains("peer certificate") => Failure::Final(format!(
                "{cause}; check the endpoint, or name it or its issuer in AWS_CA_BUNDLE"
            )),
            cause => Failure::Unreachable(cause),
        })
    }

    pub fn put_back(&self, connection: Connection) {
        self.idle.lock().push((connection, Instant::now()));
    }

    pub fn clear(&self) {
        self.idle.lock().clear();
    }

    fn take_idle(&self, origin: &str) -> Option<Connection> {
        let mut idle = self.idle.lock();
        idle.retain(|(connection, since)| since.elapsed() < MAX_IDLE && !connection.sender.is_closed());
        let newest = idle.iter().rposition(|(connection, _)| connection.origin == origin)?;
        Some(idle.remove(newest).0)
    }

    async fn connect(&self, uri: &Uri) -> Result<Connection, AnyError> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let (is_secure, proxy) = (uri.scheme_str() == Some("https"), self.proxies.intercept(uri));
        let stream = match &proxy {
            None => tcp.call(uri.clone()).await?,
            Some(proxy) if proxy.uri().scheme_str() != Some("http") => {
                return Err("the address of its proxy must start with http://".into());
            }
            Some(proxy) if is_secure => {
                let tunnel = Tunnel::new(proxy.uri().clone(), tcp);
                proxy
                    .basic_auth()
                    .cloned()
                    .into_iter()
                    .fold(tunnel, Tunnel::with_auth)
                    .call(uri.clone())
                    .await?
            }
            Some(proxy) => tcp.call(proxy.uri().clone()).await?,
        };
        let stream = stream.into_inner();
        let socket = Socket(stream.as_fd().try_clone_to_owned()?);
        let (sender, driver) = if is_secure {
            let name =
                ServerName::try_from(uri.host().unwrap_or_default().trim_matches(['[', ']']).to_owned())?;
            let tls =
                self.tls.get_or_init(|| trust::client_config(&self.issuers).map(|it| Arc::new(it).into()));
            let tls = tls
                .as_ref()
                .ok_or("no peer certificate can be checked without the package ca-certificates")?;
            start(tls.connect(name, stream).await?).await?
        } else {
            start(stream).await?
        };
        Ok(Connection { sender, socket, origin: origin_of(uri), proxy: proxy.filter(|_| !is_secure), driver })
    }
}

async fn start(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
) -> hyper::Result<(SendRequest<Upload>, AbortHandle)> {
    let (sender, driver) = handshake(TokioIo::new(stream)).await?;
    Ok((sender, tokio::spawn(driver).abort_handle()))
}
