//! Plays the node around the machine: keeps the clock, and wraps commands in proposals.

use quorate_state_machine::proto::{Command, Proposal};
use quorate_state_machine::{Fault, Marker, VERSION, View};

use super::args::Args;
use super::names::Names;
use super::{Result, print, writes};
use crate::commands;
use crate::replica::{Origin, Replica, stamp};

#[derive(Default)]
pub struct Runner {
    pub names: Names,
    /// Where the last page of messages ended.
    pub marker: Option<Marker>,
    replica: Replica,
    origin: Origin,
    clock_ms: u64,
    /// The commands since `gather`.
    gathered: Option<Vec<Command>>,
    restarts_after_each_line: bool,
}

impl goldenscript::Runner for Runner {
    type Command = goldenscript::Command;

    fn run(&mut self, line: &Self::Command, _: &goldenscript::Context) -> Result<String> {
        let mut args = Args(line.args.clone());
        let output = self.run_verb(&line.name, &mut args)?;
        args.finish()?;
        if self.restarts_after_each_line {
            self.replica.restart();
        }
        Ok(output)
    }
}

impl Runner {
    pub fn at_version(version: u32) -> Self {
        let mut runner = Self::default();
        // From an origin of its own, since some stories number their proposals themselves.
        let raise = Proposal {
            origin: u64::MAX,
            commands: vec![commands::raise_version(version)],
            ..Default::default()
        };
        runner.apply(raise).unwrap();
        runner
    }

    pub fn restarting(self) -> Self {
        Self {
            restarts_after_each_line: true,
            ..self
        }
    }

    fn run_verb(&mut self, verb: &str, args: &mut Args) -> Result<String> {
        match verb {
            // advance DURATION, or set-clock TIME: the stamp of the proposals that follow.
            "advance" | "set-clock" => {
                self.clock_ms =
                    args.milliseconds()? + if verb == "advance" { self.clock_ms } else { 0 };
                Ok(format!("now {}", print::time(self.clock_ms)))
            }
            "log-time" => Ok(format!(
                "log time {}",
                print::time(self.replica.machine.time().now_ms)
            )),
            "version" => Ok(match self.replica.machine.version() {
                VERSION => "version current".into(),
                older => format!("version {older}"),
            }),
            "next-sweep" => Ok(match self.replica.machine.next_sweep_ms() {
                None => "no sweep needed".into(),
                Some(due_ms) if due_ms <= self.now_ms() => "sweep due".into(),
                Some(due_ms) => format!("sweep at {}", print::time(due_ms)),
            }),
            "dropped" => Ok(format!(
                "{} dropped",
                self.replica.machine.totals().1.notifications_dropped
            )),
            "totals" => {
                let totals = self.replica.machine.totals().1;
                Ok(format!(
                    "expired={} dead_lettered={}",
                    totals.expired, totals.dead_lettered
                ))
            }
            // What the disk holds, but for the two tables that are never empty.
            "records" => {
                let mut counts = self.replica.record_counts();
                counts.retain(|table, _| table != "globals" && table != "sessions");
                let counts: Vec<_> = counts
                    .iter()
                    .map(|(table, count)| format!("{table}={count}"))
                    .collect();
                Ok(format!("records [{}]", counts.join(" ")))
            }
            // sweep-for DURATION: lets that time pass, and sweeps whenever the machine asks.
            "sweep-for" => {
                let until_ms = self.now_ms() + args.milliseconds()?;
                self.sweep_until(until_ms)?;
                Ok(format!("now {}", print::time(self.clock_ms)))
            }
            // The commands between `gather` and `send` make one proposal.
            "gather" => {
                self.gathered = Some(Vec::new());
                Ok(String::new())
            }
            "send" => {
                let commands = self
                    .gathered
                    .take()
                    .ok_or("send needs a gather before it")?;
                self.propose(commands)
            }
            _ => match self.read(verb, args)? {
                Some(output) => Ok(output),
                None => self.write(verb, args),
            },
        }
    }

    fn sweep_until(&mut self, until_ms: u64) -> Result<()> {
        for _ in 0..10_000 {
            let next_ms = self.replica.machine.next_sweep_ms();
            let Some(due_ms) = next_ms.filter(|due_ms| *due_ms <= until_ms) else {
                self.clock_ms = until_ms;
                return Ok(());
            };
            self.clock_ms = self.clock_ms.max(due_ms);
            self.propose(vec![commands::sweep()])?;
        }
        Err("the sweeps never end".into())
    }

    /// Any command may name its proposal: sequence=N [origin=1] [boot=1] [finished_below=0].
    fn write(&mut self, verb: &str, args: &mut Args) -> Result<String> {
        let header = match args.value("sequence")? {
            Some(sequence) => Some(Proposal {
                sequence,
                origin: args.value("origin")?.unwrap_or(1),
                boot: args.value("boot")?.unwrap_or(1),
                finished_below: args.value("finished_below")?.unwrap_or(0),
                ..Default::default()
            }),
            None => None,
        };

        let command = writes::parse(verb, args, &self.names, &self.view())?;
        if command.version_needed() > self.replica.machine.version() {
            return Ok(format!("needs version {}", command.version_needed()));
        }

        match (header, &mut self.gathered) {
            (Some(header), _) => self.apply(Proposal {
                commands: vec![command],
                ..header
            }),
            (None, None) => self.propose(vec![command]),
            (None, Some(gathered)) => {
                gathered.push(command);
                Ok(String::new())
            }
        }
    }

    pub fn propose(&mut self, commands: Vec<Command>) -> Result<String> {
        let proposal = self.origin.propose(commands);
        self.apply(proposal)
    }

    fn apply(&mut self, proposal: Proposal) -> Result<String> {
        let stamp = stamp(self.clock_ms);
        let outcomes = match self.replica.machine.apply(stamp, proposal, true, &mut ()) {
            Ok(Some(outcomes)) => outcomes,
            Ok(None) => return Ok("skipped".into()),
            // Without its text, which changes with each version.
            Err(Fault::TooNew(_)) => return Ok("fault: too new for this release".into()),
            Err(fault) => return Err(fault.into()),
        };

        let now_ms = self.now_ms();
        let lines: Vec<_> = outcomes
            .iter()
            .map(|outcome| print::outcome(&mut self.names, outcome, now_ms))
            .collect();
        Ok(lines.join("\n"))
    }

    pub fn view(&self) -> View<'_> {
        self.replica.machine.view(self.now_ms())
    }

    fn now_ms(&self) -> u64 {
        self.clock_ms.max(self.replica.machine.time().now_ms)
    }
}
