// Runs every benchmark in turn, and writes each one's table into OUT.
// Usage: all.ts FOLDER OUT [the flags of run.ts]

import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { here, readManifest } from './harness.js';

const [manifest, out, ...flags] = process.argv.slice(2);
if (!out) {
  console.error('Give the folder that has a manifest.json, and a folder for the results.');
  process.exit(2);
}

/** Runs one of this folder's scripts, and returns what it printed. */
function run(script: string, ...args: string[]): string {
  console.error(`Running ${script}`);
  const call = [...process.execArgv, here(`${script}.ts`), ...args];
  return execFileSync(process.execPath, call, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] });
}

run('run', manifest, '--out', out, ...flags);

const inDepthEntries = readManifest(manifest).filter(({ inDepth }) => inDepth);
const perModelScripts = inDepthEntries.length ? ['step-times', 'cost', 'steps', 'pixels'] : [];
const names = inDepthEntries.map(({ name }) => name).join(',');
for (const script of perModelScripts) writeFileSync(join(out, `${script}.md`), run(script, manifest, names));
for (const script of ['random-networks', 'scaling', 'large-model'])
  writeFileSync(join(out, `${script}.md`), run(script));
