import type { DataOptions } from '../../api/options.js';
import type { Fields } from '../../data/configs/fields.js';
import { fieldsOf, numberOf } from '../../data/configs/fields.js';
import { fileBeside, readData } from '../../data/configs/find.js';
import { sideInputs } from '../../data/inputs.js';
import type { Model } from '../../model/read-folder.js';
import type { ModelFile } from '../../onnx/read.js';
import { KenosisError, reasonOf } from '../../support/errors.js';
import type { Conventions } from './generator.js';

function configsBeside({ path: model }: ModelFile): Fields[] {
  return ['generation_config.json', 'config.json'].flatMap((name) => {
    const path = fileBeside(model, name);
    try {
      return path ? [fieldsOf(readData(path))] : [];
    } catch (error) {
      throw new KenosisError('invalid-model', `Cannot read ${path}: ${reasonOf(error)}. Download it again.`, error);
    }
  });
}

const idsIn = (value: unknown): number[] => [value].flat().flatMap((id) => numberOf(id) ?? []);

/** Whisper's prompt: the language, the task, and "no timestamps". A model for English alone has only the last. */
function forcedBy(config: Fields): Conventions['forced'] {
  const byPosition = [config.forced_decoder_ids ?? []]
    .flat()
    .map((pair) => (Array.isArray(pair) ? idsIn(pair[1]) : []));
  const untimed = idsIn(config.no_timestamps_token_id);
  if (!untimed.length) return byPosition.flat();
  const languages = fieldsOf(config.lang_to_id);
  if (config.is_multilingual === false || !config.lang_to_id) return untimed;
  const [language] = [
    ...idsIn([languages[`<|${config.language}|>`], languages[String(config.language)]]),
    ...(byPosition[0] ?? []),
  ];
  const task = idsIn(fieldsOf(config.task_to_id)[String(config.task ?? 'transcribe')]);
  return [language ?? idsIn(Object.values(languages)), ...task, ...untimed];
}

export function conventionsOf({ main, parts }: Model, { inputs = {} }: Pick<DataOptions, 'inputs'>): Conventions {
  const configs = configsBeside(main);
  const stated = (key: string): number[] =>
    configs.map((config) => idsIn(config[key])).find(({ length }) => length) ?? [];
  const [start = 0] = [...stated('decoder_start_token_id'), ...stated('bos_token_id')];
  const side = Object.entries(inputs).map(([name, value]) => {
    const owner = parts.find(({ graph }) => graph.inputs.some((input) => input.name === name)) ?? main;
    return sideInputs(owner.graph, { [name]: value });
  });
  return {
    start,
    forced: forcedBy(configs[0] ?? {}),
    suppressed: { always: stated('suppress_tokens'), first: stated('begin_suppress_tokens') },
    ends: stated('eos_token_id'),
    side: Object.assign({}, ...side),
  };
}
