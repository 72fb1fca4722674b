import { existsSync } from 'node:fs';
import { basename } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { TuneResult } from '../../common/api/results.js';
import { describeError, KenosisError } from '../../common/errors.js';
import { parseJson, readJson } from '../../common/json.js';
import { type CostModel, KERNELS } from './costs.js';

const FORMAT = 1;

/** What `kenosis tune` finds of a machine. A stored format: see docs/devices.md. */
export type Device = Omit<TuneResult, 'path' | 'warnings' | 'rates'> & CostModel;

/** With each kernel's rates on one line. */
export function serializeDevice(device: Device): string {
  const text = JSON.stringify({ kenosisDevice: FORMAT, ...device }, null, 2);
  return `${text.replace(/\[[^\]]*\]/g, (list) => (list.includes('\n') ? JSON.stringify(parseJson(list)) : list))}\n`;
}

function faultIn(device: Partial<Device> & { kenosisDevice?: number }): string | undefined {
  const { kenosisDevice, rates, floatBlock, saturates, storageTypes } = device;
  if (!Number.isInteger(kenosisDevice)) return 'it is no file of `kenosis tune`';
  if (kenosisDevice !== FORMAT) return `it has format ${kenosisDevice}, from a later Kenosis`;
  const isRow = (row: unknown): boolean =>
    Array.isArray(row) && row.length === 7 && row.every((rate) => Number.isFinite(rate) && rate >= 0);
  const missing = KERNELS.find((kernel) => !isRow(rates?.[kernel]));
  if (missing) return `it has no seven rates for ${missing}`;
  const isWhole =
    Number.isInteger(floatBlock) &&
    Number(floatBlock) > 0 &&
    typeof saturates === 'boolean' &&
    Array.isArray(storageTypes);
  return isWhole ? undefined : 'it lacks floatBlock, saturates or storageTypes';
}

/** The table that ships under this name, or else the file. */
export function readDevice(name: string): Device {
  const shipped = fileURLToPath(new URL(`../../../bin/devices/${basename(name)}.json`, import.meta.url));
  let fault: string | undefined;
  try {
    const device = Object(readJson(name === basename(name) && existsSync(shipped) ? shipped : name));
    fault = faultIn(device);
    if (!fault) return device;
  } catch (error) {
    fault =
      error instanceof SyntaxError
        ? 'it is cut short, or is not JSON'
        : describeError(error instanceof KenosisError ? error.cause : error);
  }
  throw new KenosisError(
    'invalid-option',
    `Cannot use --device ${name}: ${fault}. Run \`kenosis tune -o FILE\` on that machine, and pass its file.`,
  );
}
