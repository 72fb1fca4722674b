// What a device's table is worth on the models of a manifest, and how well it predicts their speed.
// Usage: devices.ts FOLDER DEVICE [a,b]

import { firstFeed, readManifest } from './harness.js';
import { type Tuned, tunedSpeeds, tunedSummary } from './tuned.js';

const [folder, device, only] = process.argv.slice(2);
const all: Tuned[] = [];
for (const entry of readManifest(folder, only)) {
  const options = { ...entry.options, calib: entry.calib, device };
  all.push(await tunedSpeeds(entry.name, entry.model, options, await firstFeed(entry, entry.model)));
}
console.log(tunedSummary(all));
