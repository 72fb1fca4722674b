import { printable } from '../report/format.js';
import type { Progress } from '../support/job.js';

const COLOURS = { red: 31, yellow: 33 };
const BAR_WIDTH = 20;
const REDRAW_MS = 80;

/** Progress, warnings and errors, all on stderr. Only a terminal gets escape codes. */
export class Terminal {
  readonly #live = process.stderr.isTTY && process.env.TERM !== 'dumb';
  #drawn = { at: -Infinity, stage: '' };

  progress({ stage, done, total }: Progress): void {
    if (!this.#live || (stage === this.#drawn.stage && performance.now() - this.#drawn.at < REDRAW_MS)) return;
    this.#drawn = { at: performance.now(), stage };
    const filled = Math.round((BAR_WIDTH * done) / total);
    const bar = total > 1 ? ` ${'█'.repeat(filled)}${'░'.repeat(BAR_WIDTH - filled)} ${done}/${total}` : '';
    process.stderr.write(`\r\x1b[K${(stage + bar).slice(0, (process.stderr.columns || 80) - 1)}`);
  }

  clear(): void {
    if (this.#drawn.stage) process.stderr.write('\r\x1b[K');
    this.#drawn.stage = '';
  }

  say(label: string, colour: keyof typeof COLOURS, message: string): void {
    this.clear();
    const shown = this.#live && !process.env.NO_COLOR ? `\x1b[${COLOURS[colour]}m${label}:\x1b[0m` : `${label}:`;
    process.stderr.write(`${shown} ${printable(message)}\n`);
  }
}
