/**
 * Prints progress, warnings and errors on stderr: as a live progress bar on a TTY, and as plain lines elsewhere.
 *
 * Progress has two levels. A "step" is one of a command's few numbered phases. A "stage" is the loop that is running
 * within it, such as one pass over the samples, and has `done` of `total` items finished.
 */

import { escapeControlCharacters } from '../common/format.js';
import type { Progress } from '../common/job.js';
import type { JobMessage } from './messages.js';

const ANSI_COLOURS = { red: 31, yellow: 33 };
/** The ANSI sequence that returns to the start of the line and erases it. */
const ERASE_LINE = '\r\x1b[K';
const BAR_WIDTH_CHARACTERS = 12;
const DEFAULT_TERMINAL_COLUMNS = 80;
const MIN_REDRAW_INTERVAL_MS = 80;
/** Without a TTY, a run prints no progress until it has taken this long, so that short runs keep logs clean. */
const QUIET_PERIOD_MS = 10_000;

function formatTimeLeft(ms: number): string {
  if (!Number.isFinite(ms) || ms < 1000) return '';
  return ms < 90_000 ? `, ${Math.round(ms / 1000)} s left` : `, ${Math.round(ms / 60_000)} min left`;
}

/** Formats "Step 3 of 6: Calibrating". A command without steps shows its stage instead. */
function formatStep({ stage, step, steps, stepName }: Progress): string {
  return step ? `Step ${step} of ${steps}: ${stepName}` : stage;
}

/** Formats the live line: the step, the stage within it, and a bar with the stage's time left at `msPerItem`. */
export function formatProgressLine(progress: Progress, msPerItem: number): string {
  const { stage, done, total, stepName = stage } = progress;
  const title = stage === stepName ? formatStep(progress) : `${formatStep(progress)} – ${stage}`;
  if (total <= 1) return title;
  const filled = Math.round((BAR_WIDTH_CHARACTERS * done) / total);
  const bar = '█'.repeat(filled) + '░'.repeat(BAR_WIDTH_CHARACTERS - filled);
  return `${title} ${bar} ${done}/${total}${formatTimeLeft(msPerItem * (total - done))}`;
}

/** The command line's stderr. Only a TTY gets escape sequences. */
export class Terminal {
  readonly #isTty = process.stderr.isTTY && process.env.TERM !== 'dumb';
  #latestProgress?: Progress;

  /** When the bar was last drawn, and for which stage. The stage is empty while no bar is on screen. */
  #lastDraw = { timeMs: -Infinity, stage: '' };
  /** The first report of the current stage, from which its pace is measured. */
  #stageStart = { timeMs: 0, stage: '', done: 0 };

  readonly #quietTimer?: NodeJS.Timeout;
  /**
   * Whether step lines are suppressed. This turns false after `QUIET_PERIOD_MS`, but only with `printsStepLines` and
   * without a TTY.
   */
  #isQuiet = true;
  #lastStepLine?: string;

  /** With `printsStepLines`, a long run without a TTY prints one line for each step. */
  constructor({ printsStepLines = false } = {}) {
    if (this.#isTty || !printsStepLines) return;
    this.#quietTimer = setTimeout(() => {
      this.#isQuiet = false;
      this.#printStepLine();
    }, QUIET_PERIOD_MS);
  }

  #printStepLine(): void {
    if (this.#isQuiet || !this.#latestProgress) return;
    const line = formatStep(this.#latestProgress);
    if (line !== this.#lastStepLine) this.printLine(line);
    this.#lastStepLine = line;
  }

  /** Shows a running call's progress, warning or log line. */
  show(message: JobMessage): void {
    if ('progress' in message) this.showProgress(message.progress);
    else if ('warning' in message) this.printLabelled('warning', 'yellow', message.warning);
    else this.printLine(message.log);
  }

  /** Redraws the progress bar, or without a TTY prints a line if a new step has begun. */
  showProgress(progress: Progress): void {
    const { stage, done } = progress;
    const timeMs = performance.now();
    // A count that does not advance means that the same stage has started again.
    const isNewStage = stage !== this.#stageStart.stage || done <= (this.#latestProgress?.done ?? 0);
    if (isNewStage) this.#stageStart = { stage, done, timeMs };
    this.#latestProgress = progress;
    this.#printStepLine();

    const isTooSoon = stage === this.#lastDraw.stage && timeMs - this.#lastDraw.timeMs < MIN_REDRAW_INTERVAL_MS;
    if (!this.#isTty || isTooSoon) return;
    this.#lastDraw = { timeMs, stage };
    const msPerItem = (timeMs - this.#stageStart.timeMs) / (done - this.#stageStart.done);
    const columns = process.stderr.columns || DEFAULT_TERMINAL_COLUMNS;
    process.stderr.write(ERASE_LINE + formatProgressLine(progress, msPerItem).slice(0, columns - 1));
  }

  #eraseBar(): void {
    if (this.#lastDraw.stage) process.stderr.write(ERASE_LINE);
    this.#lastDraw.stage = '';
  }

  /** Ends the progress display. Messages can still be printed afterwards. */
  close(): void {
    clearTimeout(this.#quietTimer);
    this.#eraseBar();
  }

  /** Prints a line in place of the progress bar. */
  printLine(text: string): void {
    this.#eraseBar();
    process.stderr.write(`${escapeControlCharacters(text)}\n`);
  }

  /** Prints "label: message". On a TTY the label is coloured, unless `NO_COLOR` is set. */
  printLabelled(label: string, colour: keyof typeof ANSI_COLOURS, message: string): void {
    this.#eraseBar();
    const usesColour = this.#isTty && !process.env.NO_COLOR;
    const prefix = usesColour ? `\x1b[${ANSI_COLOURS[colour]}m${label}:\x1b[0m` : `${label}:`;
    process.stderr.write(`${prefix} ${escapeControlCharacters(message)}\n`);
  }
}
