//! As much of S3 as oncefs uses, in memory and on loopback, behind a link that can be slow or faulty.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;
use url::Url;

pub const BUCKET: &str = "bucket";
const PAGE: usize = 20;
const STEP: usize = 8 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Call {
    Put,
    Get,
    List,
    Delete,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub call: Call,
    /// Without the bucket. For a listing, its prefix.
    pub key: String,
    /// The names are in lower case.
    pub headers: HashMap<String, String>,
    /// Of its body and of the answer's, once it is in the log.
    pub bytes: usize,
    after: String,
}

impl Request {
    pub fn is(&self, call: Call, folder: &str) -> bool {
        self.call == call && self.key.contains(folder)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Fate {
    Works,
    /// It is never answered.
    Hangs,
    /// Half of the answer comes.
    HangsMidway,
    Reset,
    /// It takes effect, and the connection is reset.
    ReplyLost,
    Refused(u16, &'static str),
    IgnoresCondition,
}

/// One direction of the link, which all connections share.
#[derive(Default)]
struct Lane {
    /// Bytes a second.
    rate: Option<usize>,
    free_from: Option<Instant>,
}

type Hook = Box<dyn FnMut(&Request) -> Fate + Send>;

#[derive(Default)]
pub struct State {
    pub objects: Mutex<BTreeMap<String, (Vec<u8>, SystemTime)>>,
    hook: Mutex<Option<Hook>>,
    log: Mutex<Vec<Request>>,
    up: Mutex<Lane>,
    down: Mutex<Lane>,
}

pub struct Server {
    pub address: SocketAddr,
    pub state: Arc<State>,
}

impl Server {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        // Or a slow upload would vanish into the buffer at once.
        rustix::net::sockopt::set_socket_recv_buffer_size(&listener, 32 << 10).unwrap();
        let (address, state) = (listener.local_addr().unwrap(), Arc::default());
        let shared: Weak<State> = Arc::downgrade(&state);
        thread::spawn(move || {
            for (stream, state) in listener.incoming().map_while(|stream| stream.ok().zip(shared.upgrade())) {
                thread::spawn(move || state.serve(&stream));
            }
        });
        Self { address, state }
    }

    pub fn on_request(&self, hook: impl FnMut(&Request) -> Fate + Send + 'static) {
        *self.state.hook.lock() = Some(Box::new(hook));
    }

    /// Each fate meets one request of its kind, in turn.
    pub fn once_each(&self, faults: &[(Call, &'static str, Fate)]) {
        let mut left = faults.to_vec();
        self.on_request(move |request| {
            let due = left.iter().position(|(call, folder, _)| request.is(*call, folder));
            due.map_or(Fate::Works, |at| left.remove(at).2)
        });
    }

    /// In bytes a second, each way.
    pub fn limit(&self, rate: Option<usize>) {
        (self.state.up.lock().rate, self.state.down.lock().rate) = (rate, rate);
    }

    /// The requests since the last call.
    pub fn requests(&self) -> Vec<Request> {
        std::mem::take(&mut self.state.log.lock())
    }

    pub fn keys(&self, folder: &str) -> Vec<String> {
        self.state.objects.lock().keys().filter(|key| key.contains(folder)).cloned().collect()
    }
}

impl Lane {
    fn carry(lane: &Mutex<Self>, bytes: usize) {
        let (mut lane, now) = (lane.lock(), Instant::now());
        let Some(rate) = lane.rate else { return };
        let arrival =
            lane.free_from.unwrap_or(now).max(now) + Duration::from_secs_f64(bytes as f64 / rate as f64);
        lane.free_from = Some(arrival);
        drop(lane);
        thread::sleep(arrival - now);
    }
}

struct Answer {
    status: u16,
    headers: String,
    body: Vec<u8>,
}

impl Answer {
    fn with(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { status, headers: String::new(), body: body.into() }
    }

    fn refusal(status: u16, code: &str) -> Self {
        Self::with(status, format!("<Error><Code>{code}</Code></Error>"))
    }
}

impl State {
    fn serve(&self, mut stream: &TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let mut reader = BufReader::new(stream);
        loop {
            let request = read_head(&mut reader)?;
            let fate = self.hook.lock().as_mut().map_or(Fate::Works, |hook| hook(&request));
            let mut body = vec![0; request.headers.get("content-length").map_or(0, |it| it.parse().unwrap())];
            for step in body.chunks_mut(STEP) {
                reader.read_exact(step)?;
                Lane::carry(&self.up, step.len());
            }
            let received = body.len();
            let answer = match fate {
                Fate::Hangs | Fate::Reset => Answer::with(0, ""),
                Fate::Refused(status, code) => Answer::refusal(status, code),
                _ => self.answer(&request, body, !matches!(fate, Fate::IgnoresCondition)),
            };
            self.log.lock().push(Request { bytes: received + answer.body.len(), ..request });

            let Answer { status, headers, body } = answer;
            let head = format!(
                "HTTP/1.1 {status} -\r\nETag: \"-\"\r\nContent-Length: {}\r\n{headers}\r\n",
                body.len()
            );
            let whole = [head.as_bytes(), &body].concat();
            let sent = match fate {
                Fate::Reset | Fate::ReplyLost => return Ok(()),
                Fate::Hangs => 0,
                Fate::HangsMidway => whole.len() / 2,
                _ => whole.len(),
            };
            for step in whole[..sent].chunks(STEP) {
                Lane::carry(&self.down, step.len());
                stream.write_all(step)?;
            }
        }
    }

    fn answer(&self, request: &Request, body: Vec<u8>, is_conditional: bool) -> Answer {
        let (mut objects, key) = (self.objects.lock(), &request.key);
        match (request.call, objects.get(key)) {
            (Call::Put, Some(_)) if is_conditional && request.headers.contains_key("if-none-match") => {
                Answer::refusal(412, "PreconditionFailed")
            }
            (Call::Put, _) => {
                objects.insert(key.clone(), (body, SystemTime::now()));
                Answer::with(200, "")
            }
            (Call::Delete, _) => {
                objects.remove(key);
                Answer::with(204, "")
            }
            (Call::Get, None) => Answer::refusal(404, "NoSuchKey"),
            (Call::Get, Some((bytes, _))) => read(bytes, request.headers.get("range")),
            (Call::List, _) => {
                let found =
                    objects.iter().filter(|(name, _)| name.starts_with(key) && **name > request.after);
                let page: Vec<_> = found.take(PAGE).collect();
                let mut xml = String::new();
                for (name, (bytes, modified)) in &page {
                    let (size, time) = (bytes.len(), humantime::format_rfc3339_millis(*modified));
                    xml += &format!(
                        "<Contents><Key>{name}</Key><Size>{size}</Size><LastModified>{time}</LastModified></Contents>"
                    );
                }
                // Some servers end with an empty token.
                let last = page.get(PAGE - 1).map_or("", |it| it.0);
                xml += &format!("<NextContinuationToken>{last}</NextContinuationToken>");
                Answer::with(200, format!("<ListBucketResult>{xml}</ListBucketResult>"))
            }
        }
    }
}

fn read(bytes: &[u8], range: Option<&String>) -> Answer {
    let Some(range) = range else { return Answer::with(200, bytes) };
    let (first, last) = range.trim_start_matches("bytes=").split_once('-').unwrap();
    let (first, end) = (first.parse::<usize>().unwrap(), bytes.len().min(last.parse::<usize>().unwrap() + 1));
    if first >= end {
        return Answer::refusal(416, "InvalidRange");
    }
    let headers = format!("Content-Range: bytes {first}-{}/{}\r\n", end - 1, bytes.len());
    Answer { headers, ..Answer::with(206, &bytes[first..end]) }
}

/// It takes a request that is meant for a proxy too.
fn read_head(reader: &mut impl BufRead) -> io::Result<Request> {
    let mut lines = reader.lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let first = lines.next().ok_or(io::ErrorKind::UnexpectedEof)?;
    let header =
        |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()));
    let headers: HashMap<_, _> = lines.filter_map(header).collect();
    let words: Vec<&str> = first.split(' ').collect();
    let url = Url::parse(&format!("http://{}", headers["host"])).unwrap().join(words[1]).unwrap();
    let query: HashMap<_, _> = url.query_pairs().into_owned().collect();
    let is_in_host = headers["host"].starts_with(&format!("{BUCKET}."));
    let path = if is_in_host { url.path() } else { url.path().strip_prefix(&format!("/{BUCKET}")).unwrap() };
    let (call, key) = match words[0] {
        "GET" if query.contains_key("list-type") => (Call::List, query.get("prefix").map_or("", |it| it)),
        "GET" => (Call::Get, &path[1..]),
        "PUT" => (Call::Put, &path[1..]),
        "DELETE" => (Call::Delete, &path[1..]),
        other => panic!("not every provider supports {other}"),
    };
    let after = query.get("continuation-token").cloned().unwrap_or_default();
    Ok(Request { call, key: key.to_owned(), headers, bytes: 0, after })
}
