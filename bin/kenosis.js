#!/usr/bin/env node
import { existsSync } from 'node:fs';

const entry = new URL('../dist/cli/main.js', import.meta.url);
if (existsSync(entry)) {
  await (await import(entry)).main(process.argv);
} else {
  console.error('error: Kenosis is not built yet. Run `npm run build` in its folder.');
  process.exitCode = 70;
}
