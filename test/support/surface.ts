/** Lists the command line's public surface, so that a test can compare it with that of the released versions. */

import { spawnSync } from 'node:child_process';
import { join } from 'node:path';

const COMMANDS = ['quantize', 'validate', 'inspect', 'bench', 'ablate'];
/** The JSON objects whose keys come from the model, and so are not part of the surface. */
const MODEL_KEYED_OBJECTS = /\.(operators|shapes|weights)$/;

/** Returns the path and the type of every field in a JSON value. */
function listFields(value, path) {
  if (Array.isArray(value)) return [`${path}: list`, ...value.flatMap((item) => listFields(item, `${path}[]`))];
  // This field's type is left out, because a timing decides whether it is null.
  if (path.endsWith('slowerBecause')) return [path];
  if (value === null || typeof value !== 'object') return [`${path}: ${value === null ? 'null' : typeof value}`];
  return Object.entries(value).flatMap(([key, item]) =>
    listFields(item, `${path}.${MODEL_KEYED_OBJECTS.test(path) ? '*' : key}`),
  );
}

/** Returns one line for each flag, choice and JSON field that the command line at `bin` shows. */
export function surfaceOf(bin, fixtures, folder) {
  const run = (...args) => spawnSync(process.execPath, [bin, ...args], { encoding: 'utf8', cwd: folder }).stdout;
  const flags = COMMANDS.flatMap((command) =>
    run(command, '--help')
      .split(/\n(?= {2}-)/)
      .slice(1)
      .flatMap((entry) => {
        const [, names, argument, text] = /^ +((?:-\w, )?--[\w-]+)( <\S+>)?(.*)/.exec(entry.replace(/\n {4,}/g, ' '));
        const choices =
          argument === ' <name>' && names !== '--text-field'
            ? /: ([\w, -]+)/.exec(text)[1].trim().split(', ')
            : [argument ? 'VALUE' : ''];
        return choices.map((choice) => `${command} ${names} ${choice}`.trim());
      }),
  );
  const model = join(fixtures, 'fashion.onnx');
  const quick = ['--calib', join(fixtures, 'calib'), '--samples', '4', '--effort', 'fast', '--exclude-op', 'Gemm'];
  const runs = [
    ['quantize', model, ...quick, '-o', 'int8.onnx', '--min-sqnr', '1', '--min-agreement', '2'],
    ['validate', model, 'int8.onnx', '--data', join(fixtures, 'eval'), '--samples', '20', '--min-cosine', '0'],
    ['inspect', 'int8.onnx', '--profile'],
    ['bench', model, '--runs', '1', '--warmup', '0'],
    ['ablate', model, ...quick, '-o', '.'],
  ];
  const fields = runs.flatMap((args) => listFields(JSON.parse(run(...args, '--json')), args[0]));
  return [...new Set([...flags, ...fields])];
}
