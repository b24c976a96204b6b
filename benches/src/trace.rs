//! Reads a recorded program's allocations.
//!
//! A line is `+ ID SIZE` for a creation or `- ID` for a destruction, and `#` starts a comment. An
//! ID is any word, and may return once it has been destroyed.

use std::{collections::HashMap, fs, path::Path};

use crate::{resources::MAX_SIZE, Result};

/// One line of a trace. IDs become slots, which are reused so that there are as few as can be.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Event {
    Create { slot: u32, size: u64 },
    Destroy { slot: u32 },
}

/// A trace that ends with nothing live, so that it can be repeated.
#[derive(Debug, Default)]
pub struct Trace {
    pub(crate) events: Vec<Event>,
    pub(crate) creations: u64,
    pub(crate) largest_size: u64,
    pub(crate) peak_bytes: u64,
}

impl Trace {
    /// Parses a file, and names it in any error.
    pub fn read(path: &Path) -> Result<Self> {
        let in_file = |error: &dyn std::fmt::Display| format!("{}: {error}", path.display());
        let bytes = fs::read(path).map_err(|error| in_file(&error))?;
        Ok(Self::parse(&String::from_utf8_lossy(&bytes)).map_err(|error| in_file(&error))?)
    }

    /// Parses a trace, and destroys at its end whatever it leaves live.
    pub fn parse(text: &str) -> Result<Self> {
        let mut parser = Parser::default();
        for (line, number) in text.lines().zip(1..) {
            (parser.line(line)).map_err(|problem| format!("line {number}: {problem}"))?;
        }
        let mut trace = parser.trace;
        if trace.creations == 0 {
            return Err("the trace creates nothing".into());
        }
        let mut left: Vec<u32> = parser.live.values().map(|&(slot, _)| slot).collect();
        left.sort_unstable();
        (trace.events).extend(left.into_iter().map(|slot| Event::Destroy { slot }));
        Ok(trace)
    }
}

#[derive(Default)]
struct Parser<'a> {
    trace: Trace,
    /// The slot and size of each live ID.
    live: HashMap<&'a str, (u32, u64)>,
    live_bytes: u64,
    free_slots: Vec<u32>,
}

impl<'a> Parser<'a> {
    fn line(&mut self, line: &'a str) -> Result<()> {
        let content = line.split_once('#').map_or(line, |(content, _)| content);
        match content.split_whitespace().collect::<Vec<_>>()[..] {
            [] => Ok(()),
            ["+", id, size] => self.create(id, size),
            ["-", id] => self.destroy(id),
            _ => {
                let start: String = line.chars().take(60).collect();
                Err(format!("expected `+ ID SIZE` or `- ID`, not {start:?}").into())
            }
        }
    }

    fn create(&mut self, id: &'a str, size: &str) -> Result<()> {
        let size = (size.parse().ok())
            .filter(|size| (1..=MAX_SIZE).contains(size))
            .ok_or_else(|| format!("the size must be 1 to {MAX_SIZE} bytes, not `{size}`"))?;
        let slot = self.free_slots.pop().unwrap_or(self.live.len() as u32);
        if self.live.insert(id, (slot, size)).is_some() {
            return Err(format!("`{id}` is created while it is live").into());
        }
        self.live_bytes += size;
        let trace = &mut self.trace;
        trace.events.push(Event::Create { slot, size });
        trace.creations += 1;
        trace.largest_size = trace.largest_size.max(size);
        trace.peak_bytes = trace.peak_bytes.max(self.live_bytes);
        Ok(())
    }

    fn destroy(&mut self, id: &str) -> Result<()> {
        let (slot, size) =
            (self.live.remove(id)).ok_or_else(|| format!("`{id}` is destroyed but is not live"))?;
        self.live_bytes -= size;
        self.free_slots.push(slot);
        self.trace.events.push(Event::Destroy { slot });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::{Event::*, *};

    #[test]
    fn reuses_slots_and_destroys_what_is_left() {
        let trace = Trace::parse("# a\n+ 7 10\r\n\n+ 0x1f 20 # b\n- 7\n\t+ 7  5").unwrap();
        let events = [
            Create { slot: 0, size: 10 },
            Create { slot: 1, size: 20 },
            Destroy { slot: 0 },
            Create { slot: 0, size: 5 },
            Destroy { slot: 0 },
            Destroy { slot: 1 },
        ];
        assert_eq!(trace.events, events);
        assert_eq!(trace.creations, 3);
        assert_eq!((trace.largest_size, trace.peak_bytes), (20, 30));
    }

    #[test]
    fn errors_name_the_line_and_the_problem() {
        for (line, problem) in [
            ("+ 2", "expected `+ ID SIZE` or `- ID`, not \"+ 2\""),
            ("+ 2 8 8", "expected"),
            ("- 1 8", "expected"),
            ("* 1", "expected"),
            ("+ 2 0", "the size must be"),
            ("+ 2 -8", "the size must be"),
            ("+ 2 8k", "the size must be"),
            ("+ 2 1073741824", "the size must be"),
            ("+ 1 8", "`1` is created while it is live"),
            ("- 2", "`2` is destroyed but is not live"),
        ] {
            let error = Trace::parse(&format!("# a\n+ 1 8\n{line}\n")).unwrap_err();
            let expected = format!("line 3: {problem}");
            assert!(error.to_string().starts_with(&expected), "{error}");
        }
    }

    #[test]
    fn refuses_an_empty_trace() {
        assert!(Trace::parse("# nothing\n").is_err());
    }

    #[test]
    fn errors_name_the_file() {
        let error = Trace::read(Path::new("missing.trace")).unwrap_err();
        assert!(error.to_string().starts_with("missing.trace: "));
    }
}
