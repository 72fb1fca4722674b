import { escapeControlCharacters } from '../common/format.js';
import type { Progress } from '../common/job.js';

const COLOURS = { red: 31, yellow: 33 };
const BAR_WIDTH = 16;
const REDRAW_MS = 80;

/** A run that is over by then needs no sign of life. */
const SILENT_MS = 10_000;

function timeLeft(ms: number): string {
  if (!Number.isFinite(ms) || ms < 1000) return '';
  return ms < 90_000 ? `, ${Math.round(ms / 1000)} s left` : `, ${Math.round(ms / 60_000)} min left`;
}

/** The time left is that of the stage, at the pace that it has had. */
export function progressLine({ stage, done, total, step, steps }: Progress, msEach: number): string {
  const filled = Math.round((BAR_WIDTH * done) / total);
  const bar = `${'█'.repeat(filled)}${'░'.repeat(BAR_WIDTH - filled)} ${done}/${total}${timeLeft(msEach * (total - done))}`;
  return `${step ? `Step ${step} of ${steps}: ` : ''}${stage}${total > 1 ? ` ${bar}` : ''}`;
}

/** Progress, warnings and errors, all on stderr. Only a terminal gets escape codes. */
export class Terminal {
  readonly #live = process.stderr.isTTY && process.env.TERM !== 'dumb';
  #drawn = { at: -Infinity, stage: '' };
  #begun = { at: 0, stage: '', done: 0 };
  #lastDone = 0;

  readonly #silence?: NodeJS.Timeout;
  #silent = true;
  #latest?: Progress;
  #printed?: number | string;

  /** With `plainSteps`, a long run prints a line for each step where there is no terminal to draw on. */
  constructor({ plainSteps = false } = {}) {
    if (this.#live || !plainSteps) return;
    const speak = (): void => {
      this.#silent = false;
      this.#printStep();
    };
    this.#silence = setTimeout(speak, SILENT_MS);
  }

  #printStep(): void {
    if (this.#silent || !this.#latest) return;
    const { stage, step, steps } = this.#latest;
    if (this.#printed === (step ?? stage)) return;
    this.#printed = step ?? stage;
    this.line(progressLine({ stage, step, steps, done: 0, total: 1 }, 0));
  }

  progress(progress: Progress): void {
    this.#latest = progress;
    this.#printStep();
    const { stage, done } = progress;
    const now = performance.now();
    if (stage !== this.#begun.stage || done <= this.#lastDone) this.#begun = { stage, done, at: now };
    this.#lastDone = done;
    if (!this.#live || (stage === this.#drawn.stage && now - this.#drawn.at < REDRAW_MS)) return;
    this.#drawn = { at: now, stage };
    const line = progressLine(progress, (now - this.#begun.at) / (done - this.#begun.done));
    process.stderr.write(`\r\x1b[K${line.slice(0, (process.stderr.columns || 80) - 1)}`);
  }

  clear(): void {
    if (this.#drawn.stage) process.stderr.write('\r\x1b[K');
    this.#drawn.stage = '';
  }

  close(): void {
    clearTimeout(this.#silence);
    this.clear();
  }

  line(text: string): void {
    this.clear();
    process.stderr.write(`${escapeControlCharacters(text)}\n`);
  }

  say(label: string, colour: keyof typeof COLOURS, message: string): void {
    this.clear();
    const shown = this.#live && !process.env.NO_COLOR ? `\x1b[${COLOURS[colour]}m${label}:\x1b[0m` : `${label}:`;
    process.stderr.write(`${shown} ${escapeControlCharacters(message)}\n`);
  }
}
