/**
 * Implements `--config`: reads a command's options from a YAML file, a JSON file or an ES module. A config is loaded
 * only from the path that the user gives. A module runs as code, so none is ever searched for.
 */

import { existsSync } from 'node:fs';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { isScalar, parseDocument } from 'yaml';
import { isBuiltInDevice } from '../backends/targets/devices.js';
import { findValueProblem, OPTION_RULES, omitUnset } from '../common/api/check-options.js';
import type { ConfigOptions } from '../common/api/options.js';
import { describeError, KenosisError } from '../common/errors.js';
import { readJsonConfig } from '../common/json.js';
import { readText } from '../common/text.js';
import { isDatasetFile } from '../data/files/dataset-file.js';
import { WINDOWS_SEPARATORS } from '../data/files/sources.js';
import type { Command } from './flags.js';
import { describeOptionRemedy, listOptionNames } from './flags.js';

type Config = Record<string, unknown>;

const MODULE_EXTENSION = /\.[cm]?js$/i;
const DATA_EXTENSION = /\.(ya?ml|json[5c]?)$/i;

/** One file may serve both of these commands, so each skips the keys that only the other takes. */
const COMMANDS_SHARING_A_CONFIG: readonly Command[] = ['quantize', 'validate'];

function parseYamlConfig(text: string): unknown {
  const document = parseDocument(text, { prettyErrors: true });
  if (document.errors.length) throw new Error(document.errors[0].message.replace(/:\n.*/s, ''));
  // As a number, the version 1.20 would become 1.2.
  const version = document.get('minRuntime', true);
  if (isScalar(version) && typeof version.value === 'number') version.value = version.source;
  return document.toJS();
}

async function readConfig(path: string): Promise<Config> {
  let config: unknown;
  try {
    if (!existsSync(path)) throw new Error('it does not exist');
    if (MODULE_EXTENSION.test(path)) config = (await import(pathToFileURL(resolve(path)).href)).default;
    else if (!DATA_EXTENSION.test(path)) throw new Error('its name does not end in .yaml, .json or .mjs');
    else config = /\.ya?ml$/i.test(path) ? parseYamlConfig(readText(path)) : readJsonConfig(path);
  } catch (error) {
    const cause = describeError(error instanceof KenosisError ? error.cause : error);
    throw new KenosisError('invalid-option', `Cannot use --config ${path}: ${cause}. Correct it.`, error);
  }
  if (typeof config === 'object' && config !== null && !Array.isArray(config)) return { ...config };
  const example = MODULE_EXTENSION.test(path) ? "export default { calib: './images' }" : 'calib: ./images';
  throw new KenosisError('invalid-option', `${path} holds no options. Give them by name, as in "${example}".`);
}

/** Throws on a key that is not an option, or that has a bad value. */
function checkConfig(path: string, config: Config, commands: readonly Command[]): void {
  const knownNames = commands.flatMap(listOptionNames).filter((name) => name !== 'config');
  for (const [name, value] of Object.entries(omitUnset(config))) {
    if (!knownNames.includes(name))
      throw new KenosisError(
        'invalid-option',
        `${path} has the unknown key "${name}". ${describeOptionRemedy(name, knownNames)}`,
      );
    const problem = findValueProblem(name, value);
    if (!problem) continue;
    const { schema } = OPTION_RULES[name];
    // The option takes a list if its schema accepts any of these examples.
    const takesList = schema && [[1, 1], [1], ['q8']].some((list) => schema.safeParse(list).success);
    const hint = takesList && !Array.isArray(value) ? ' In a config, write it as a list in [brackets].' : '';
    throw new KenosisError('invalid-option', `In ${path}, "${name}" ${problem}${hint}`);
  }
}

/** Returns an option's value with its relative paths counted from `folder`. */
function resolvePaths(name: string, value: unknown, folder: string): unknown {
  if (!OPTION_RULES[name]?.holdsPaths) return value;
  if (Array.isArray(value)) return value.map((item) => resolvePaths(name, item, folder));
  if (typeof value !== 'string' || isAbsolute(value) || (name === 'device' && isBuiltInDevice(value))) return value;
  // A config that was written on Windows must work in CI too.
  return join(folder, value.replace(WINDOWS_SEPARATORS, '/'));
}

/**
 * Returns what a config for `quantize` means to `validate`. Its `eval` is the data, and its `samples` are for calibration.
 * Its `calib` also serves as the data if that names a `val` split, or if a `metric` brings its own test samples.
 */
function adaptToValidate(config: Config): Config {
  const { calib, metric } = config;
  const servesAsData =
    metric !== undefined || [calib].flat().some((path) => typeof path === 'string' && isDatasetFile(path));
  const data = config.data ?? config.eval ?? (servesAsData ? calib : undefined);
  return { ...config, data, samples: calib ? undefined : config.samples };
}

/**
 * Returns the options with those of their `config` file as defaults.
 *
 * @throws KenosisError `invalid-option` if the file cannot be read, or has an unknown key or a bad value.
 */
export async function applyConfig<Options extends ConfigOptions>(command: Command, options: Options): Promise<Options> {
  const path = options?.config;
  if (typeof path !== 'string') return options;
  // `$schema` is for editors.
  const { $schema: _, ...config } = await readConfig(path);
  checkConfig(path, config, COMMANDS_SHARING_A_CONFIG.includes(command) ? COMMANDS_SHARING_A_CONFIG : [command]);

  const names = listOptionNames(command);
  const entries = Object.entries(command === 'validate' ? adaptToValidate(config) : config)
    .filter(([name]) => names.includes(name))
    .map(([name, value]) => [name, resolvePaths(name, value, dirname(path))]);
  return { ...options, ...Object.fromEntries(entries), ...omitUnset(options) };
}
