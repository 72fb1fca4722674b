#!/usr/bin/env node
import { existsSync } from 'node:fs';

// Node reads a module's source map as it loads the module, so this must come before the import.
if (process.argv.includes('--debug')) process.setSourceMapsEnabled(true);

const entry = new URL('../dist/cli/main.js', import.meta.url);
if (existsSync(entry)) {
  await (await import(entry)).main(process.argv);
} else {
  console.error('error: Kenosis is not built yet. Run `npm run build` in its folder.');
  process.exitCode = 70;
}
