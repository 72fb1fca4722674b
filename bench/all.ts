// Every benchmark in turn. Usage: all.ts FOLDER OUT [the flags of run.ts]

import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { here, readManifest } from './harness.js';

const [manifest, out, ...flags] = process.argv.slice(2);
if (!out) {
  console.error('Give the folder that has a manifest.json, and a folder for the results.');
  process.exit(2);
}

function run(script: string, ...args: string[]): string {
  console.error(`Running ${script}`);
  const call = [...process.execArgv, here(`${script}.ts`), ...args];
  return execFileSync(process.execPath, call, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] });
}

run('run', manifest, '--out', out, ...flags);

const studied = readManifest(manifest).filter(({ inDepth }) => inDepth);
const ofModels = studied.length ? ['waiting', 'cost', 'steps', 'pixels'] : [];
const names = studied.map(({ name }) => name).join(',');
for (const script of ofModels) writeFileSync(join(out, `${script}.md`), run(script, manifest, names));
for (const script of ['mixes', 'scaling', 'large-model']) writeFileSync(join(out, `${script}.md`), run(script));
