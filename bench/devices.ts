// Measures what a device's cost model gains on the models of a manifest, and how well it predicts their speed.
// Usage: devices.ts FOLDER DEVICE [a,b]

import { type DeviceSpeedups, measureDeviceSpeedups, summarizeDeviceSpeedups } from './device-speedups.js';
import { firstFeed, readManifest } from './harness.js';

const [folder, device, only] = process.argv.slice(2);
const all: DeviceSpeedups[] = [];
for (const entry of readManifest(folder, only)) {
  const options = { ...entry.options, calib: entry.calib, device };
  all.push(await measureDeviceSpeedups(entry.name, entry.model, options, await firstFeed(entry, entry.model)));
}
console.log(summarizeDeviceSpeedups(all));
