/** Reads, validates and formats plan files. docs/reference/formats.md specifies the format. */

import { checkOptions } from '../../common/api/check-options.js';
import { PLAN_OPTIONS } from '../../common/api/choices.js';
import type { Plan } from '../../common/api/options.js';
import type { TradeOff } from '../../common/api/plan.js';
import { describeError, KenosisError } from '../../common/errors.js';
import { readJson } from '../../common/json.js';
import { findScheme, SCHEMES } from '../schemes/registry.js';

/** The version of the format that this release writes. A file with a higher version is refused. */
export const PLAN_FORMAT = 1;

const TRADE_OFF_NAMES: readonly TradeOff[] = ['all-int8', 'fastest', 'most-accurate'];
const PLAN_FIELDS = [
  'kenosisPlan',
  'architecture',
  'options',
  'madeWith',
  'floatType',
  'holdsOutSamples',
  'graphs',
  'layers',
];

function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function findLayerProblem(name: string, config: unknown): string | undefined {
  if (!isRecord(config)) return `layer "${name}" must be an object, as in { "scheme": "fp32" }`;
  const { scheme: schemeName, ...options } = config;
  const scheme = findScheme(schemeName);
  if (!scheme) return `the "scheme" of layer "${name}" must be one of ${SCHEMES.map((known) => known.name).join(', ')}`;
  const rules = new Map(Object.entries(scheme.options ?? {}));
  for (const [option, value] of Object.entries(options)) {
    const rule = rules.get(option);
    if (!rule) return `layer "${name}" has "${option}", which is not an option of ${scheme.name}`;
    const [isValid, expected] = rule;
    if (!isValid(value)) return `the "${option}" of layer "${name}" must be ${expected}`;
  }
  return undefined;
}

function isGraphPlan(value: unknown): boolean {
  if (!isRecord(value)) return false;
  const { schemes, tradeOff } = value;
  const isTradeOff = Number.isFinite(tradeOff) || TRADE_OFF_NAMES.some((name) => name === tradeOff);
  return isTradeOff && Array.isArray(schemes) && schemes.length > 0 && schemes.every(findScheme);
}

function findOptionsProblem(options: unknown): string | undefined {
  if (!isRecord(options)) return '"options" must be an object';
  const unknownName = Object.keys(options).find((name) => !PLAN_OPTIONS.some((known) => known === name));
  if (unknownName !== undefined) return `"options" has "${unknownName}", which a plan does not store`;
  try {
    checkOptions(options);
    return undefined;
  } catch (error) {
    return `in "options", ${describeError(error).replace(/\.$/, '')}`;
  }
}

/** Returns the first reason why a value is not a plan of this release's format, as a clause. */
function findPlanProblem(plan: unknown): string | undefined {
  if (!isRecord(plan) || !Number.isInteger(plan.kenosisPlan))
    return 'it has no "kenosisPlan" version, so it is not a plan';
  const {
    kenosisPlan,
    architecture = '',
    options = {},
    madeWith = {},
    floatType = 'float32',
    holdsOutSamples = false,
    graphs = [],
    layers,
  } = plan;
  if (kenosisPlan !== PLAN_FORMAT) return `it has format ${kenosisPlan}, which needs a later Kenosis`;
  const unknownField = Object.keys(plan).find((field) => !PLAN_FIELDS.includes(field));
  if (unknownField !== undefined) return `"${unknownField}" is not a field of a plan`;
  if (typeof architecture !== 'string') return '"architecture" must be a string';
  if (!isRecord(madeWith)) return '"madeWith" must be an object';
  if (floatType !== 'float32' && floatType !== 'float16') return '"floatType" must be "float32" or "float16"';
  if (typeof holdsOutSamples !== 'boolean') return '"holdsOutSamples" must be true or false';
  if (!Array.isArray(graphs) || !graphs.every(isGraphPlan))
    return 'each entry of "graphs" needs its "schemes" and its "tradeOff"';
  if (!isRecord(layers)) return '"layers" must map each layer\'s name to an object with its "scheme"';
  const layerProblems = Object.entries(layers).map(([name, config]) => findLayerProblem(name, config));
  return findOptionsProblem(options) ?? layerProblems.find(Boolean);
}

function assertIsPlan(value: unknown): asserts value is Plan {
  const problem = findPlanProblem(value);
  if (problem) throw new Error(problem);
}

/**
 * Returns the plan of `--plan`, which is the path of a file, or in the library also the parsed JSON.
 *
 * @throws KenosisError `invalid-option` if it cannot be read, or is not a valid plan.
 */
export function loadPlan(source: string | Plan): Plan {
  try {
    const plan: unknown = typeof source === 'string' ? readJson(source) : source;
    assertIsPlan(plan);
    return plan;
  } catch (error) {
    const cause = describeError(error instanceof KenosisError ? error.cause : error);
    const problem = error instanceof SyntaxError ? `it is not valid JSON (${cause})` : cause;
    const path = typeof source === 'string' ? ` ${source}` : '';
    throw new KenosisError(
      'invalid-option',
      `Cannot use --plan${path}: ${problem}. Correct it, or save one with --save-plan.`,
      error,
    );
  }
}

/** Whether a file is a plan of any version, and so may be replaced by a new one. */
export function isPlanFile(path: string): boolean {
  try {
    return 'kenosisPlan' in Object(readJson(path));
  } catch {
    return false;
  }
}

/** Formats a JSON value on one line, with spaces between its members. */
function formatInline(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(formatInline).join(', ')}]`;
  if (!isRecord(value)) return JSON.stringify(value);
  const members = formatMembers(value, formatInline);
  return members.length ? `{ ${members.join(', ')} }` : '{}';
}

function formatMembers(object: object, formatValue: (value: unknown) => string): string[] {
  return Object.entries(object).flatMap(([key, value]) =>
    value === undefined ? [] : `${JSON.stringify(key)}: ${formatValue(value)}`,
  );
}

/** Formats a plan with one line for each layer, graph and option, so that a diff shows only what changed. */
export function formatPlan(plan: Plan): string {
  const formatField = (value: unknown): string => {
    if (typeof value !== 'object' || value === null) return formatInline(value);
    const [open, close] = Array.isArray(value) ? '[]' : '{}';
    const lines = Array.isArray(value) ? value.map(formatInline) : formatMembers(value, formatInline);
    return lines.length ? `${open}\n    ${lines.join(',\n    ')}\n  ${close}` : `${open}${close}`;
  };
  return `{\n  ${formatMembers(plan, formatField).join(',\n  ')}\n}\n`;
}
