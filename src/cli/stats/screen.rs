//! The whole terminal, borrowed, and given back as it was however the user leaves.

use std::env;
use std::io::{self, Read, Write};
use std::sync::mpsc::Sender;
use std::thread;

use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGWINCH};
use signal_hook::iterator::Signals;

use crate::cli::output;

/// The alternate screen, with no cursor and no wrapping of long lines; and the way back.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";

pub enum Event<T> {
    Data(T),
    Resize,
    Suspend,
    Quit,
}

#[derive(Clone, Copy)]
pub struct Style {
    pub colour: bool,
    pub unicode: bool,
}

/// What the user's environment asks for.
pub fn style() -> Style {
    let set = |name| env::var_os(name).filter(|value| !value.is_empty());
    let locale = ["LC_ALL", "LC_CTYPE", "LANG"].into_iter().find_map(set).unwrap_or_default();
    Style {
        colour: set("NO_COLOR").is_none(),
        unicode: locale.to_string_lossy().to_lowercase().contains("utf"),
    }
}

pub struct Screen {
    /// How the keyboard was set, if stdin is one.
    keyboard: Option<Termios>,
}

impl Screen {
    /// From now on keys and signals come as events.
    pub fn open<T: Send + 'static>(events: &Sender<Event<T>>) -> io::Result<Self> {
        let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGTSTP, SIGWINCH])?;
        let sender = events.clone();
        thread::spawn(move || {
            signals.forever().try_for_each(|signal| {
                sender.send(match signal {
                    SIGWINCH => Event::Resize,
                    SIGTSTP => Event::Suspend,
                    _ => Event::Quit,
                })
            })
        });
        let screen = Self { keyboard: termios::tcgetattr(io::stdin()).ok() };
        screen.enter()?;
        if screen.keyboard.is_some() {
            let sender = events.clone();
            thread::spawn(move || {
                if io::stdin().lock().bytes().map_while(Result::ok).any(|key| key.eq_ignore_ascii_case(&b'q'))
                {
                    // Nobody listens once the view has ended.
                    let _ = sender.send(Event::Quit);
                }
            });
        }
        Ok(screen)
    }

    /// `lines` is given the columns and rows that there are now.
    pub fn draw(&mut self, lines: impl FnOnce(usize, usize) -> Vec<String>) -> io::Result<()> {
        let (columns, rows) = output::terminal_size(io::stdout()).unwrap_or((80, 24));
        // Erasing from the last column would take its character too, so that column stays empty.
        write(&format!("\x1b[H{}\x1b[J", lines(columns - 1, rows).join("\x1b[K\r\n")))
    }

    /// What Ctrl-Z does. It returns at `fg`.
    pub fn suspend(&mut self) -> io::Result<()> {
        self.leave();
        signal_hook::low_level::emulate_default_handler(SIGTSTP)?;
        self.enter()
    }

    fn enter(&self) -> io::Result<()> {
        if let Some(mut keyboard) = self.keyboard.clone() {
            keyboard.local_modes -= LocalModes::ECHO | LocalModes::ICANON;
            keyboard.special_codes[SpecialCodeIndex::VMIN] = 1;
            termios::tcsetattr(io::stdin(), OptionalActions::Now, &keyboard)?;
        }
        write(ENTER)
    }

    /// It fails only if the terminal is gone.
    fn leave(&self) {
        let _ = write(LEAVE);
        if let Some(keyboard) = &self.keyboard {
            let _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, keyboard);
        }
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        self.leave();
    }
}

fn write(text: &str) -> io::Result<()> {
    io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush())
}
