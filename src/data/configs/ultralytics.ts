import { parse } from 'yaml';
import { type Config, namesOf, sizeFrom } from './fields.js';

/** Python's lists and dicts read as YAML, but for the escapes within single quotes. */
function pythonValue(text: string | undefined): unknown {
  try {
    return parse(text?.replaceAll("\\'", "''") ?? '', { logLevel: 'error', uniqueKeys: false });
  } catch {
    return undefined;
  }
}

/** Other exporters write `names` too, so the classes are read whoever the author is. */
export function fromMetadata(metadata: ReadonlyMap<string, string>): Config {
  const classes = namesOf(pythonValue(metadata.get('names')));
  const author = `${metadata.get('author')} ${metadata.get('description')}`;
  if (!/ultralytics/i.test(author) && !(metadata.has('imgsz') && metadata.has('stride'))) return { classes };
  const stretches = /rt-?detr/i.test(`${metadata.get('head')} ${metadata.get('description')}`);
  const fit =
    metadata.get('task') === 'classify'
      ? ({ resize: 'crop', cropFraction: 1 } as const)
      : ({ resize: stretches ? 'stretch' : 'letterbox' } as const);
  return {
    classes,
    preprocessing: {
      size: sizeFrom(pythonValue(metadata.get('imgsz'))),
      ...fit,
      filter: 'bilinear',
      mean: [0],
      std: [1],
      bgr: false,
    },
  };
}
