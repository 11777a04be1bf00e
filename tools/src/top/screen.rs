//! The terminal: draws frames and reads keys.

use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use crossterm::event::{self, Event, KeyCode, KeyModifiers};
use crossterm::style::{PrintStyledContent, Stylize};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};

use super::table::{Style, fit};
use super::view::Order;
use super::{Frame, Watch};

/// How soon a new frame, or a request to stop, is noticed.
const POLL: Duration = Duration::from_millis(100);

/// Fills the terminal with a new frame every `period`, until `q` is pressed or `stop` is set.
pub fn show(mut watch: Watch, period: Duration, stop: &AtomicBool) -> io::Result<()> {
    let (frames, fresh) = mpsc::channel();
    let (watching, ended) = mpsc::channel::<()>();
    // Hosts are asked on another thread, so that a slow one never holds up the keys.
    thread::scope(|scope| {
        scope.spawn(move || {
            let mut pause = period.min(Duration::from_millis(300));
            while ended.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
                let _ = frames.send(watch.frame());
                pause = period;
            }
        });
        let _watching = watching;
        let _screen = Screen::enter()?;
        interact(&fresh, stop)
    })
}

fn interact(fresh: &mpsc::Receiver<Frame>, stop: &AtomicBool) -> io::Result<()> {
    let (mut frame, mut order, mut paused) = (None, Order::default(), false);
    while !stop.load(Ordering::Relaxed) {
        let mut changed = event::poll(POLL)?;
        if changed && let Event::Key(key) = event::read()? {
            match key.code {
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => break,
                KeyCode::Char('q') | KeyCode::Esc => break,
                KeyCode::Char('t') => order = Order::Traffic,
                KeyCode::Char('f') => order = Order::FalseHits,
                KeyCode::Char('n') => order = Order::Name,
                KeyCode::Char(' ') => paused = !paused,
                _ => {}
            }
        }
        if let Some(newest) = fresh.try_iter().last().filter(|_| !paused) {
            (frame, changed) = (Some(newest), true);
        }
        if changed && let Some(frame) = &frame {
            draw(frame, order, paused)?;
        }
    }
    Ok(())
}

fn draw(frame: &Frame, order: Order, paused: bool) -> io::Result<()> {
    let (width, height) = terminal::size()?;
    let body = usize::from(height.saturating_sub(1));
    let mut lines = frame.lines(order, Some(body));
    lines.resize(body, (Style::Plain, String::new()));
    let pause = if paused { "resume" } else { "pause" };
    let keys = format!("q quit   space {pause}   sort by: t traffic  f false hits  n name");
    lines.push((Style::Heading, keys));

    // One write, so that the screen does not flicker.
    let mut out = Vec::new();
    for (row, (style, text)) in (0..height).zip(lines) {
        let text = fit(&text, width.into());
        let styled = match style {
            Style::Plain => text.stylize(),
            Style::Heading => text.reverse(),
            Style::Trouble => text.yellow(),
        };
        queue!(
            out,
            cursor::MoveTo(0, row),
            Clear(ClearType::CurrentLine),
            PrintStyledContent(styled)
        )?;
    }
    io::stdout().write_all(&out)?;
    io::stdout().flush()
}

/// Holds the terminal, and gives it back as it was.
struct Screen;

impl Screen {
    fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let screen = Self;
        execute!(io::stdout(), terminal::EnterAlternateScreen, cursor::Hide)?;
        Ok(screen)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), cursor::Show, terminal::LeaveAlternateScreen);
        let _ = terminal::disable_raw_mode();
    }
}
