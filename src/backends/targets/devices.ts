/**
 * Reads and writes device files: the JSON in which `kenosis tune` stores a machine's cost model, and which `--device`
 * selects. docs/reference/formats.md describes the format.
 */

import { existsSync } from 'node:fs';
import { basename } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { TuneResult } from '../../common/api/device.js';
import { describeError, KenosisError } from '../../common/errors.js';
import { parseJson, readJson } from '../../common/json.js';
import { X64_CONV_OUTPUT_MULTIPLE } from './channel-multiples.js';
import { type CostModel, KERNELS } from './costs.js';

/** The version of the file format, which is stored under the key `kenosisDevice`. */
const FORMAT_VERSION = 1;
/** The number of rates, in nanoseconds, that a file has for each kernel: one per call, and one for each measure of `KernelWork`, such as multiply-adds. */
const RATES_PER_KERNEL = 7;

/** The contents of a device file: a machine's cost model, and how the runtime's kernels behave on its CPU. */
export type Device = Omit<TuneResult, 'path' | 'warnings' | 'rates'> & CostModel;

/** Returns the text of a device file: indented JSON, with each array on one line. */
export function serializeDevice(device: Device): string {
  const json = JSON.stringify({ kenosisDevice: FORMAT_VERSION, ...device }, null, 2);
  const putOnOneLine = (array: string): string => (array.includes('\n') ? JSON.stringify(parseJson(array)) : array);
  return `${json.replace(/\[[^\]]*\]/g, putOnOneLine)}\n`;
}

/** Returns the reason why parsed JSON is not a valid device file, or undefined if it is one. */
function findFormatProblem(device: Partial<Device> & { kenosisDevice?: number }): string | undefined {
  // `floatBlock` is the channel block size of float Convs (NCHWc). `saturates` says whether integer kernels add products in a
  // saturating int16. `storageTypes` lists the activation types with which a Conv fuses into an integer kernel.
  const { kenosisDevice, rates, floatBlock, saturates, storageTypes } = device;
  if (!Number.isInteger(kenosisDevice)) return 'it is not a file from `kenosis tune`';
  if (kenosisDevice !== FORMAT_VERSION) return `it has format ${kenosisDevice}, from a later Kenosis`;
  const areValidRates = (list: unknown): boolean =>
    Array.isArray(list) && list.length === RATES_PER_KERNEL && list.every((rate) => Number.isFinite(rate) && rate >= 0);
  const invalidKernel = KERNELS.find((kernel) => !areValidRates(rates?.[kernel]));
  if (invalidKernel) return `it does not have ${RATES_PER_KERNEL} valid rates for ${invalidKernel}`;
  const { convOutputMultiple = X64_CONV_OUTPUT_MULTIPLE } = device;
  if (!Number.isInteger(convOutputMultiple) || convOutputMultiple < 1)
    return 'its convOutputMultiple is not a positive integer';
  const hasOtherFields =
    Number.isInteger(floatBlock) &&
    Number(floatBlock) > 0 &&
    typeof saturates === 'boolean' &&
    Array.isArray(storageTypes);
  return hasOtherFields ? undefined : 'it lacks floatBlock, saturates or storageTypes';
}

const getBuiltInPath = (name: string): string =>
  fileURLToPath(new URL(`../../../bin/devices/${name}.json`, import.meta.url));

/** Whether a value of `--device` is the name of a device file that ships with Kenosis. */
export const isBuiltInDevice = (name: string): boolean => basename(name) === name && existsSync(getBuiltInPath(name));

function readDeviceJson(source: string | TuneResult): unknown {
  if (typeof source !== 'string') return { kenosisDevice: FORMAT_VERSION, ...source };
  return readJson(isBuiltInDevice(source) ? getBuiltInPath(source) : source);
}

/**
 * Reads a built-in device file by its name, or any other by its path, or takes the result of `tune`.
 *
 * @throws KenosisError If the file cannot be read, or is not a valid device file.
 */
export function readDevice(source: string | TuneResult): Device {
  let problem: string | undefined;
  try {
    const device = Object(readDeviceJson(source));
    problem = findFormatProblem(device);
    // A file need not have `convOutputMultiple`, which the first release did not measure.
    if (!problem) return { convOutputMultiple: X64_CONV_OUTPUT_MULTIPLE, ...device };
  } catch (error) {
    problem =
      error instanceof SyntaxError
        ? 'it is cut short, or is not JSON'
        : describeError(error instanceof KenosisError ? error.cause : error);
  }
  const name = typeof source === 'string' ? `--device ${source}` : 'the `device` object';
  throw new KenosisError(
    'invalid-option',
    `Cannot use ${name}: ${problem}. Run \`kenosis tune -o FILE\` on that machine, and pass its file.`,
  );
}
