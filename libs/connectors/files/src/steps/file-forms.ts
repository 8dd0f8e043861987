// Gives each file of a step its form: the stored one if the file was read before, and otherwise a detected one.
import { surveyCsv } from '../detection/csv-survey.js';
import { firstEditionForm, FORM_DOUBTS, Forms, type Surveyed } from '../detection/forms.js';
import type { Format } from '../discovery/file-set.js';
import type { Selection } from '../discovery/selection.js';
import { outlineOf } from '../formats/json-envelope.js';
import { WHOLE_OBJECTS, type FilesOptions } from '../options.js';
import { isFirstEdition, type Form, type Habits, type Position } from '../state.js';
import type { FileCopy } from './file-copy.js';

/** Returns the pipeline's habits after these files. */
export async function settleForms(
  copies: readonly FileCopy[],
  previous: Position | undefined,
  selection: Selection,
  options: FilesOptions,
): Promise<Habits> {
  const { detectedWith } = selection;
  const stated = options.records === WHOLE_OBJECTS ? undefined : options.records;
  const plain = (format: Format): Form => ({
    format,
    detectedWith,
    records: format === 'json' ? stated : undefined,
  });
  const surveyed = new Map<FileCopy, Surveyed>();

  const settle = async (copy: FileCopy): Promise<void> => {
    const { file, origin, doubt } = copy;
    const entry = selection.entryOf(file.name);
    const isSame = entry?.etag === file.etag;
    if (isSame && entry.form?.detectedWith === detectedWith) {
      copy.form = entry.form;
      return entry.doubts?.filter(({ about }) => FORM_DOUBTS.has(about)).forEach(doubt);
    }
    const format = await copy.format();
    copy.form = plain(format);
    if (isSame && !entry.form && !entry.readWith) {
      if (format === 'csv') copy.form.csv = firstEditionForm(options);
      return;
    }
    const wasHeaderInDoubt = entry?.doubts?.some(({ about }) => about === 'header') ?? false;
    const survey: Surveyed = { origin, doubt, wasHeaderInDoubt };
    if (format === 'csv')
      survey.csv = await surveyCsv(copy.withText, file.name, options, isFirstEdition(previous));
    if (format === 'json' && options.records === undefined) survey.json = await copy.withText(outlineOf);
    surveyed.set(copy, survey);
  };
  for (const copy of copies) if (copy.file.size > 0) await copy.attempt(() => settle(copy));

  const forms = new Forms([...surveyed.values()], previous, options);
  for (const [copy, file] of surveyed) {
    if (file.csv) copy.form!.csv = forms.csvForm(file, file.csv);
    if (file.json) copy.form!.records = forms.recordsPath(file, file.json);
  }
  return forms.habits;
}
